export { saverSuite, type SaverCase } from "./saver-suite";
