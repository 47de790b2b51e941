import { Module } from "@nestjs/common";
import type { DynamicModule, OnModuleInit, Provider } from "@nestjs/common";
import { APP_FILTER, APP_INTERCEPTOR, ApplicationConfig, ModuleRef, ModulesContainer } from "@nestjs/core";
import { DataSource } from "typeorm";
import { FUNCTION } from "../base/expectations";
import { checkArgument, checkOptions, inCall } from "../base/option-checks";
import type { Guard } from "../guard/index";
import { contextInterceptor, interceptMessages } from "./context-interceptors";
import { checkWiring } from "./dependencies";
import { FEATURE, readFeature } from "./feature";
import type { FeatureItem } from "./feature";
import { joinChain } from "./filter-chain";
import { Host } from "./host";
import { GUARD, HOST, machineToken, THREADS, WORKERS } from "./injection";
import { checkStateGraphOptions, WIRING } from "./module-options";
import type { ModuleWiring, StateGraphAsyncOptions, StateGraphOptions } from "./module-options";
import { ProblemFilter } from "./problem-filter";
import { Providers } from "./providers";

let modulesMade = 0;

/** NestJS 10 merges dynamic modules whose JSON is equal, and JSON does not show what a rule or a factory closes over. */
function distinct(module: DynamicModule): DynamicModule {
  const serial = ++modulesMade;
  return Object.assign(module, { toJSON: () => serial });
}

/**
 * Guards the DataSource of `TypeOrmModule.forRootAsync(withStateGraph(...))`, with rules and nodes from providers. An
 * application guards one DataSource. It needs no `emitDecoratorMetadata`.
 *
 * A class that is given as a rule, a rule set or a Decision flow's node is looked up among the providers of all
 * modules, custom ones included. One that is no provider and has no dependencies is built by `new`. Build a
 * `StateGraph` in a provider, from what that injects.
 *
 * - The DataSource starts before the providers that need it. So a rule set's `getField()` must work without its
 *   dependencies, and a write from a provider's factory may reject with `provider_not_ready`. From `onModuleInit` on,
 *   all are ready.
 * - A wrong definition fails the boot at once. TypeORM still retries a database that cannot be reached.
 * - Classes that only a rule set's `getRules` names are not known at boot. They must be singletons, and a fault in one
 *   rejects the first write that needs it.
 *
 * @example
 * ```ts
 * const imports = [StateGraphModule.forRoot({ workers: {} }), StateGraphModule.forFeature([Order])];
 * ```
 */
@Module({})
export class StateGraphModule {
  /** Imported once. What it provides is global. */
  static forRoot(options: StateGraphOptions & ModuleWiring = {}): DynamicModule {
    checkStateGraphOptions("StateGraphModule.forRoot", options, WIRING);
    const { dataSourceName, filter, ...rest } = options;
    return StateGraphModule.forRootAsync({ dataSourceName, filter, useFactory: () => rest });
  }

  /** As `forRoot`, with options from other providers. */
  static forRootAsync(options: StateGraphAsyncOptions): DynamicModule {
    const caller = "StateGraphModule.forRootAsync";
    checkOptions(caller, options, ["imports", "inject", "useFactory", ...Object.keys(WIRING)]);
    checkArgument("useFactory", options.useFactory, FUNCTION, inCall(caller));
    const { imports = [], inject = [], dataSourceName = "default", filter = true } = options;
    const dataSource = {
      token: dataSourceName === "default" ? DataSource : `${dataSourceName}DataSource`,
      optional: true,
    };
    const part = (provide: symbol, useFactory: (host: Host, source?: DataSource) => unknown): Provider => ({
      provide,
      inject: [HOST, dataSource],
      useFactory,
    });
    const exported: Provider[] = [
      {
        provide: HOST,
        inject: [Providers, ...inject],
        async useFactory(providers: Providers, ...injected: never[]) {
          const given = await options.useFactory(...injected);
          checkStateGraphOptions(caller, given);
          return new Host(given, dataSourceName, providers);
        },
      },
      part(GUARD, (host, source) => host.partsOf(source).guard),
      part(THREADS, (host, source) => host.optionalPart("threads", THREADS, source)),
      part(WORKERS, (host, source) => host.optionalPart("workers", WORKERS, source)),
      {
        provide: ProblemFilter,
        inject: [HOST, ApplicationConfig],
        useFactory: (host: Host, config: ApplicationConfig) =>
          joinChain(new ProblemFilter(host.options.problems), config),
      },
    ];
    const own: Provider[] = [
      {
        provide: Providers,
        inject: [ModulesContainer, ModuleRef],
        useFactory(modules: ModulesContainer, moduleRef: ModuleRef) {
          const providers = new Providers(modules, moduleRef);
          checkWiring(providers.all(), inject, dataSource.token);
          return providers;
        },
      },
      {
        provide: APP_INTERCEPTOR,
        inject: [HOST],
        useFactory: (host: Host) => contextInterceptor(host.options.context),
      },
      {
        // Not a lifecycle hook: `connectMicroservice` binds its handlers before any of those.
        provide: Symbol("messageContext"),
        inject: [ModulesContainer, HOST],
        useFactory: interceptMessages,
      },
      {
        // The application may have made a ProblemFilter of its own for `useGlobalFilters`.
        provide: Symbol("globalFilters"),
        inject: [ApplicationConfig],
        useFactory: (config: ApplicationConfig): OnModuleInit => ({
          onModuleInit() {
            for (const each of config.getGlobalFilters()) if (each instanceof ProblemFilter) joinChain(each, config);
          },
        }),
      },
      ...(filter ? [{ provide: APP_FILTER, useExisting: ProblemFilter }] : []),
    ];
    return distinct({
      module: StateGraphModule,
      global: true,
      imports,
      providers: [...exported, ...own],
      exports: exported,
    });
  }

  /** Provides the machines of these entities to a module, and adds these built models and flows to the application. */
  static forFeature(items: readonly FeatureItem[]): DynamicModule {
    const feature = readFeature(items);
    const machines = feature.machines.map(({ ref, field }): Provider => ({
      provide: machineToken(ref, field),
      inject: [GUARD],
      useFactory: (guard: Guard) => guard.machine(ref as string, field),
    }));
    // Without `forRoot`, this fails the boot even if there is no machine to provide.
    const check = {
      provide: Symbol("forFeature"),
      inject: [HOST, GUARD],
      useFactory: (host: Host) => host.checkFeature(feature),
    };
    const providers = [{ provide: FEATURE, useValue: feature }, check, ...machines];
    return distinct({ module: StateGraphModule, providers, exports: machines });
  }
}
