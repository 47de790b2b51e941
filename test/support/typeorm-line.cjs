// Makes a child process load the TypeORM line that its parent test runs on.
const Module = require("node:module");

const resolve = Reflect.get(Module, "_resolveFilename");
if (process.env.TEST_TYPEORM_LINE === "0.3") {
  Module._resolveFilename = function (request, ...rest) {
    return resolve.call(this, request.replace(/^typeorm(?=\/|$)/, "typeorm03"), ...rest);
  };
}
