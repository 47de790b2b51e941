// For the TypeORM command line, which then sees the same tables as the application.
import { createDataSource } from "model-state-graph/nestjs";
import { database, stateGraph } from "./set-up";

export default createDataSource(database, stateGraph);
