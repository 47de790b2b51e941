import { Body, Controller, Get, Inject, Module, Post, Res } from "@nestjs/common";
import { APP_GUARD, NestFactory } from "@nestjs/core";
import { TypeOrmModule } from "@nestjs/typeorm";
import type { Guard } from "model-state-graph";
import { InjectGuard, StateGraphModule, withStateGraph } from "model-state-graph/nestjs";
import { DataSource } from "typeorm";
import { onTestFinished } from "vitest";
import { serverSuite } from "../http/server-suite";

export function serveNest(title: string, createAdapter: () => any) {
  serverSuite(title, async (lab, setUp) => {
    @Controller()
    class Routes {
      @InjectGuard() guard!: Guard;
      @Inject(DataSource) dataSource!: DataSource;

      @Post("run")
      run(@Body() body) {
        return setUp.run(body);
      }

      @Get("events")
      events(@Res() response) {
        return setUp.events(response);
      }
    }

    // The context is read from what a guard left on the request, as with Passport.
    const signIn = {
      canActivate(execution) {
        const http = execution.switchToHttp();
        void http.getResponse().header("x-shop", "open");
        http.getRequest().signedIn = http.getRequest().headers;
        return true;
      },
    };

    @Module({
      imports: [
        TypeOrmModule.forRootAsync(
          withStateGraph({ ...lab.options, entities: setUp.entities, dropSchema: true, synchronize: true }),
        ),
        StateGraphModule.forRoot({
          problems: setUp.problems,
          context: (execution) => setUp.contextOf(execution.switchToHttp().getRequest().signedIn),
        }),
      ],
      controllers: [Routes],
      providers: [{ provide: APP_GUARD, useValue: signIn }],
    })
    class App {}

    const app = await NestFactory.create(App, createAdapter(), { logger: false, abortOnError: false });
    onTestFinished(async () => {
      app.getHttpServer().closeAllConnections();
      await app.close();
    });
    await app.listen(0, "127.0.0.1");
    const { guard, dataSource } = app.get(Routes);
    return { url: await app.getUrl(), guard, dataSource };
  });
}
