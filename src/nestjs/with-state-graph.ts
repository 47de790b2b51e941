import type { TypeOrmModuleAsyncOptions, TypeOrmModuleOptions, TypeOrmOptionsFactory } from "@nestjs/typeorm";
import { DataSource } from "typeorm";
import type { DataSourceOptions } from "typeorm";
import { quote } from "../base/message-text";
import { ModelStateGraphError } from "../base/model-state-graph-error";
import { checkArgument, isRecord } from "../base/option-checks";
import { SetupError } from "../database/internal";
import type { Host } from "./host";
import { HOST } from "./injection";

/** `dataSourceFactory` can inject nothing, so the host travels to it inside the options. */
const HOST_OPTION = Symbol("StateGraphModule");

type OptionsWithHost = TypeOrmModuleOptions & { [HOST_OPTION]?: Host };

/**
 * Guards the DataSource of `TypeOrmModule.forRootAsync`. It takes that method's options, or those of `forRoot`. A
 * `dataSourceFactory` of your own must give a DataSource that is neither initialized nor guarded.
 *
 * @example
 * ```ts
 * import { TypeOrmModule } from "@nestjs/typeorm";
 *
 * const imports = [TypeOrmModule.forRootAsync(withStateGraph({ ...options, entities: [Order] }))];
 * ```
 */
export function withStateGraph(given: TypeOrmModuleOptions | TypeOrmModuleAsyncOptions): TypeOrmModuleAsyncOptions {
  const { useFactory, inject = [], dataSourceFactory, ...rest } = asFactory(given);
  return {
    ...rest,
    inject: [{ token: HOST, optional: true }, ...(inject as unknown[])],
    async useFactory(host: Host | undefined, ...injected: unknown[]): Promise<OptionsWithHost> {
      if (!host) {
        throw new SetupError("missing_module", "withStateGraph needs StateGraphModule.forRoot() among the imports.");
      }
      const { name = "default" } = rest;
      if (name !== host.dataSourceName) {
        const names = `${quote(name)}, but StateGraphModule's \`dataSourceName\` is ${quote(host.dataSourceName)}`;
        throw new SetupError(
          "not_guarded",
          `withStateGraph was given the DataSource ${names}. It guards that one alone.`,
        );
      }
      const options = await useFactory!(...injected);
      // Otherwise a wrong definition is tried nine times over, and logged as "Unable to connect to the database".
      const toRetry = (error: unknown): boolean =>
        !(error instanceof ModelStateGraphError) && (options.toRetry?.(error) ?? true);
      return { ...options, toRetry, [HOST_OPTION]: host };
    },
    async dataSourceFactory(withHost) {
      const { [HOST_OPTION]: host, ...options } = withHost as OptionsWithHost;
      const own = options as DataSourceOptions;
      const dataSource = dataSourceFactory ? await dataSourceFactory(own) : new DataSource(own);
      if (dataSource?.isInitialized) {
        await dataSource.destroy();
        throw new SetupError(
          "already_initialized",
          "Under withStateGraph, dataSourceFactory must not call initialize().",
        );
      }
      await host!.attach(dataSource, !options.manualInitialization);
      return dataSource;
    },
  };
}

function asFactory(given: TypeOrmModuleOptions | TypeOrmModuleAsyncOptions): TypeOrmModuleAsyncOptions {
  checkArgument("options", given, { text: "TypeOrmModule's options", fits: isRecord }, "withStateGraph needs");
  const { useClass, useExisting, ...options } = given as TypeOrmModuleAsyncOptions;
  if (options.useFactory) return options;
  const source = useClass ?? useExisting;
  if (!source) {
    const { name, dataSourceFactory } = options;
    return { name, dataSourceFactory, useFactory: () => given as TypeOrmModuleOptions };
  }
  return {
    ...options,
    extraProviders: [...(options.extraProviders ?? []), ...(useClass ? [useClass] : [])],
    inject: [source],
    useFactory: (factory: TypeOrmOptionsFactory) => factory.createTypeOrmOptions(options.name),
  };
}
