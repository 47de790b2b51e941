import { Module } from "@nestjs/common";
import { NestFactory } from "@nestjs/core";
import { ExpressAdapter } from "@nestjs/platform-express";
import { TypeOrmModule } from "@nestjs/typeorm";
import { StateGraphModule, withStateGraph } from "model-state-graph/nestjs";
import { onTestFinished } from "vitest";

export function moduleOf(metadata) {
  @Module(metadata)
  class TestModule {}
  return TestModule;
}

/** The two imports of an application on empty tables. Retries would follow each other at once. */
export function rootImports(database: object, entities: unknown[], options = {}) {
  const typeOrm: any = { ...database, entities, dropSchema: true, synchronize: true, retryDelay: 1 };
  return [
    TypeOrmModule.forRootAsync(withStateGraph(typeOrm)),
    StateGraphModule.forRoot(options),
    TypeOrmModule.forFeature(entities as any),
  ];
}

/** What Nest logged as errors, since the last application was created. */
export const logged: string[] = [];

/** An application whose providers are built. It is closed after the test. */
export async function create(metadata) {
  logged.length = 0;
  const logger = { log() {}, warn() {}, error: (message) => void logged.push(String(message)) };
  const app = await NestFactory.create(moduleOf(metadata), new ExpressAdapter(), { logger, abortOnError: false });
  // `close` fails as `init` did, if it did.
  onTestFinished(() => app.close().catch(() => {}));
  return app;
}

export async function boot(metadata) {
  const app = await create(metadata);
  await app.init();
  return app;
}
