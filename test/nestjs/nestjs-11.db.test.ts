import "./typeorm-line";
import { ExpressAdapter } from "@nestjs/platform-express";
import { moduleSuite } from "./module-suite";
import { serveNest } from "./serve-nest";

serveNest("NestJS 11 on Express", () => new ExpressAdapter());
moduleSuite("NestJS 11");
