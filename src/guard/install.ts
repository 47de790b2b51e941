import type { EntitySchema } from "typeorm";
import type { GuardCore } from "./guard-core";
import { exemptMigrations } from "./migrations";
import { snapshotSubscriber } from "./tracking/loaded-snapshots";
import { patchReload } from "./tracking/reload-patch";
import { mayFireTriggers, triggerRefusal, withTriggersLifted } from "./triggers/triggers";
import { Interception } from "./writes/interception";

/** Puts a guard in the way of its DataSource's reads and writes. */
export function install(core: GuardCore): void {
  const { database, history } = core;
  const { dataSource, hooks } = database;
  const interception = new Interception(core);
  database.currentManager = core.options.currentManager;

  hooks.persist = (call) => interception.persist(call);
  hooks.load = (builder, run) => interception.load(builder, run);
  hooks.loadByIds = (builder, ids) => interception.loadByIds(builder, ids);
  hooks.write = (builder, run) => interception.write(builder, run);
  hooks.addAndRemove = (builder, run) => interception.addAndRemove(builder, run);
  hooks.refusalToStream = (parameters) => core.net.refusalOf(parameters);
  hooks.clearTable = (runner, table, options) => interception.clearTable(runner, table, options);
  hooks.statement = (link, sql, parameters, send) => {
    if (!core.isStarted || TRANSACTION_CONTROL.test(sql)) return send();
    const refusal = parameters && core.net.refusalOf(parameters);
    if (refusal) return Promise.reject(refusal);
    if (core.bypass && mayFireTriggers(core, sql)) return withTriggersLifted(link, send);
    return send().catch((error: unknown) => Promise.reject(triggerRefusal(core, error)));
  };

  database.extend(history ? ([history.transitions.schema, history.keys.schema] as EntitySchema[]) : [], () => {
    core.start();
    dataSource.subscribers.push(snapshotSubscriber(core.catalog));
    exemptMigrations(core, dataSource.migrations);
    for (const { metadata } of core.catalog.tables.flatMap(({ models }) => models)) patchReload(metadata.target);
  });
}

const TRANSACTION_CONTROL = /^(BEGIN TRANSACTION|START TRANSACTION|COMMIT|ROLLBACK|(RELEASE )?SAVEPOINT \w+)$/;
