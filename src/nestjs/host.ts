import { Logger } from "@nestjs/common";
import type { OnModuleInit } from "@nestjs/common";
import type { DataSource } from "typeorm";
import { SetupError } from "../database/database-errors";
import { listFaults } from "../graph/message-text";
import { guardOf } from "../guard/guard";
import { Catalog } from "../guard/tables/catalog";
import { FEATURE } from "./feature";
import type { Feature } from "./feature";
import type { StateGraphOptions } from "./module-options";
import { ProviderContainer } from "./provider-container";
import { ProviderHooks } from "./provider-hooks";
import type { Providers } from "./providers";
import { setUp } from "./set-up";
import type { Parts } from "./set-up";

interface Attached extends Parts {
  readonly hooks: ProviderHooks;
}

/** One application's guard, from the making of its DataSource to its shutdown. */
export class Host implements OnModuleInit {
  private readonly logger = new Logger("StateGraphModule");
  private readonly container: ProviderContainer;
  private attached: Attached | undefined;

  constructor(
    readonly options: StateGraphOptions,
    private readonly providers: Providers,
  ) {
    this.container = new ProviderContainer(providers);
  }

  /** Called for each of TypeORM's attempts to connect, mostly with a new DataSource. */
  async attach(dataSource: DataSource, initializes: boolean): Promise<void> {
    if (this.attached?.dataSource !== dataSource) this.attached = this.setUp(dataSource);
    if (!initializes) return;
    this.attached.hooks.isMuted = true;
    await dataSource.initialize();
    this.attached.hooks.isMuted = false;
  }

  /** What was set up on the DataSource that Nest ended up with. */
  partsOf(dataSource: DataSource | undefined): Parts {
    if (dataSource && dataSource === this.attached?.dataSource) return this.attached;
    throw new SetupError(
      "not_guarded",
      `StateGraphModule found ${dataSource ? "a DataSource that it does not guard, so no rule would run" : "no DataSource"}. ` +
        "Import TypeOrmModule.forRootAsync(withStateGraph(options)), and if that has a `name`, give it as `dataSourceName`.",
    );
  }

  async onModuleInit(): Promise<void> {
    const { guard, hooks } = this.attached!;
    this.providers.areBuilt = true;
    hooks.bind();
    const faults = [...(await this.container.faults()), ...(await hooks.faults())];
    const messages = [...new Set(faults.map(({ message }) => message))];
    if (faults[0]) throw new SetupError(faults[0].code, listFaults("StateGraphModule cannot start", messages));
    // The guard checked stand-ins at `initialize()`. This checks the providers themselves.
    const { database, options, isStarted } = guard.core;
    if (isStarted) void new Catalog(database, options.models ?? [], this.container);
  }

  private setUp(dataSource: DataSource): Attached {
    if (guardOf(dataSource)) {
      const remedy = "Let dataSourceFactory give a plain DataSource, and keep createDataSource for the command line.";
      throw new SetupError("already_guarded", `This DataSource has a guard that knows no providers. ${remedy}`);
    }
    const features = this.providers.valuesOf<Feature>(FEATURE);
    const parts = setUp(dataSource, this.optionsWith(features), this.container);
    // Their fields and states are then checked by `initialize()`, which closes the connection if one is wrong.
    for (const { owner, field } of features.flatMap(({ machines }) => machines)) {
      parts.guard.machine(owner as string, field);
    }
    const hooks = new ProviderHooks(parts.guard, this.providers);
    hooks.bind();
    return { ...parts, hooks };
  }

  private optionsWith(features: readonly Feature[]): StateGraphOptions {
    const { guard } = this.options;
    const onError = (error: unknown): void => this.logger.error(error);
    const models = [...new Set([guard?.models ?? [], ...features.map((feature) => feature.models)].flat())];
    return { guard: { ...guard, onError: guard?.onError ?? onError, models } };
  }
}
