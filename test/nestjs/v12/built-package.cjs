// Leads dist/ to the NestJS of this folder, as if both were installed in one application.
const Module = require("node:module");

const resolve = Reflect.get(Module, "_resolveFilename");
Module._resolveFilename = function (request, parent, ...rest) {
  return resolve.call(this, request, request.startsWith("@nestjs/") ? module : parent, ...rest);
};

const common = require("@nestjs/common");
const { NestFactory } = require("@nestjs/core");
const { TypeOrmModule } = require("@nestjs/typeorm");
const { DataSource, EntitySchema } = require("typeorm");
const { BusinessRuleViolationError, ModelStateGraph } = require("../../../dist");
const { StateGraphModule, withStateGraph } = require("../../../dist/nestjs");

const Note = new EntitySchema({ name: "Note", columns: { id: { type: "int", primary: true } } });

class Never {
  validate() {
    throw new BusinessRuleViolationError("Never");
  }
}

class Routes {
  add() {
    return this.dataSource.manager.insert(Note, { id: 1 });
  }
}
common.Inject(DataSource)(Routes.prototype, "dataSource");
common.Get()(Routes.prototype, "add", Object.getOwnPropertyDescriptor(Routes.prototype, "add"));
common.Controller()(Routes);

class App {}
common.Module({
  imports: [
    TypeOrmModule.forRootAsync(withStateGraph({ type: "sqljs", entities: [Note], synchronize: true })),
    StateGraphModule.forRoot({ guard: { models: [ModelStateGraph.for(Note).addModelRules(Never)] } }),
  ],
  controllers: [Routes],
  providers: [Never],
})(App);

void NestFactory.create(App, { logger: ["error"] }).then(async (app) => {
  await app.listen(0, "127.0.0.1");
  const { status } = await fetch(await app.getUrl());
  process.stdout.write(`${parseInt(require("@nestjs/core/package.json").version)} ${status}\n`);
  await app.close();
});
