import type { IncomingMessage } from "node:http";
import type { DataSource } from "typeorm";
import { InvalidArgumentError } from "../base/invalid-argument-error";
import { reportError } from "../base/report-error";
import { SetupError } from "../database/internal";
import { guardOf, optionsOf } from "../guard/internal";
import { rawOf, writeHead } from "../http/http-response";
import type { HttpResponse } from "../http/http-response";
import type { Actor } from "../rules/write-context";
import { ActionLog } from "./actions/action-log";
import { readForm } from "./actions/read-form";
import { submitAction } from "./actions/submit-action";
import { Application } from "./charts/application";
import { framed, HEADERS } from "./html/frame";
import type { Page } from "./html/frame";
import { markup } from "./html/markup";
import { ValueView } from "./html/value-view";
import { checkInspectorOptions, isTenant } from "./inspector-options";
import type { InspectorAction, InspectorOptions } from "./inspector-options";
import { actionPage } from "./pages/action-page";
import { actionsPage, outcomeNotice } from "./pages/actions-page";
import { flowPage } from "./pages/flow-page";
import { graphPage } from "./pages/graph-page";
import { overviewPage } from "./pages/overview-page";
import { rowPage } from "./pages/row-page";
import { rowsPage } from "./pages/rows-page";
import { threadPage } from "./pages/thread-page";
import { threadsPage } from "./pages/threads-page";
import { workPage } from "./pages/work-page";
import { CountCache } from "./reads/count-cache";
import { PageError } from "./visit";
import type { Visit } from "./visit";

const PAGES = new Map<string | null, (visit: Visit) => Promise<Page>>([
  [null, overviewPage],
  ["graph", graphPage],
  ["rows", rowsPage],
  ["row", rowPage],
  ["flow", flowPage],
  ["threads", threadsPage],
  ["thread", threadPage],
  ["work", workPage],
  ["action", actionPage],
  ["actions", actionsPage],
]);

/** As much of a framework's request as the inspector reads. */
interface PageRequest {
  readonly url?: string | undefined;
  readonly method?: string | undefined;
}

const queryOf = ({ url = "" }: PageRequest): URLSearchParams => new URLSearchParams(/\?(.*)/s.exec(url)?.[1]);

async function pageFor(visit: Visit): Promise<Page> {
  const show = PAGES.get(visit.query.get("view"));
  if (!show) throw new PageError(404, "There is no such page", "Choose one of the sections above.");
  const outcome = await outcomeNotice(visit);
  const page = await show(visit);
  return { ...page, body: [outcome, page.body] };
}

/** A request handler for Node's `http`, Express, Fastify and NestJS. It answers every request, and never rejects. */
export type Inspector<Request = IncomingMessage> = (request: Request, response: HttpResponse) => Promise<void>;

/**
 * Pages about a DataSource's status graphs, rows, threads and due work. They only read, unless `authorizeAction` turns
 * actions on. That adds a table, so a DataSource that is initialized already must then list `inspectorEntities`.
 *
 * @example
 * ```ts
 * import { createServer } from "node:http";
 * import { createInspector } from "model-state-graph/inspector";
 * import type { DataSource } from "typeorm";
 *
 * // Here a proxy signs people in, and names them in headers.
 * function serveInspector(dataSource: DataSource) {
 *   const inspector = createInspector(dataSource, {
 *     authorize: ({ headers }) => headers["x-role"] === "support",
 *     authorizeAction: ({ headers }, action) => action.name !== "discard" && { id: String(headers["x-user"]) },
 *   });
 *   return createServer(inspector).listen(4780, "127.0.0.1");
 * }
 * ```
 */
export function createInspector<Request extends PageRequest = IncomingMessage>(
  dataSource: DataSource,
  options: InspectorOptions<Request>,
): Inspector<Request> {
  if (typeof dataSource?.createQueryRunner !== "function") {
    throw new InvalidArgumentError("dataSource", "createInspector needs a TypeORM DataSource as its first argument.");
  }
  checkInspectorOptions(options);
  const {
    authorize,
    authorizeAction,
    tenant: scope,
    tenantField,
    redact,
    context,
    onError,
    cacheMs = 30_000,
  } = options;
  const cache = new CountCache(cacheMs);
  const log = authorizeAction && ActionLog.of(dataSource);

  async function actorFor(request: Request, action: InspectorAction): Promise<Actor | undefined> {
    const actor = await authorizeAction!(request, action);
    if (!actor || (typeof actor === "object" && "id" in actor)) return actor || undefined;
    const message = "`authorizeAction` must give the actor, as in `{ id }`, or nothing to refuse.";
    throw new InvalidArgumentError("authorizeAction", message);
  }

  const methodsFor = (request: Request): string[] =>
    log && queryOf(request).get("view") === "action" ? ["GET", "HEAD", "POST"] : ["GET", "HEAD"];

  async function visitOf(request: Request): Promise<Visit> {
    const verdict: unknown = await authorize(request);
    if (verdict !== true) throw new PageError(403, "You may not see this", "Sign in, or ask for access.");
    const given = typeof scope === "function" ? await scope(request) : scope;
    if (scope !== undefined && (!isTenant(given) || String(given).includes("\0"))) {
      throw new PageError(403, "You may not see this", "The request belongs to no tenant.");
    }
    if (!methodsFor(request).includes(request.method!)) {
      throw new PageError(
        405,
        log ? "This page only reads" : "The inspector only reads",
        "Ask for its pages with GET.",
      );
    }
    if (!dataSource.isInitialized) {
      throw new PageError(503, "The database is not connected", "Try again once dataSource.initialize() has finished.");
    }
    const tenant = given?.toString();
    return {
      app: new Application(dataSource),
      query: queryOf(request),
      tenant,
      scope: tenant === undefined ? {} : { tenant },
      tenantField: tenantField ?? optionsOf(guardOf(dataSource)).tenantField,
      context: async () => ({ ...(await context?.(request)), ...(tenant !== undefined && { tenant: given! }) }),
      actions: log && {
        log,
        actorFor: (action) => actorFor(request, action),
        report: (error) => void reportError(error, onError),
      },
      values: (source) => new ValueView(redact, source ?? ""),
      counted: (key, read) => cache.get(JSON.stringify([tenant, ...key]), read),
    };
  }

  /** An error's own words may hold anything, so they go to `onError` alone. A missing table's are ours. */
  function explain(error: unknown): PageError {
    if (error instanceof PageError) return error;
    void reportError(error, onError);
    const isMissingTable = error instanceof SetupError && error.code === "missing_table";
    return new PageError(500, "This page failed", isMissingTable ? error.message : "The cause is in the server's log.");
  }

  return async (request, response) => {
    let visit: Visit | undefined;
    let page: Page;
    try {
      visit = await visitOf(request);
      page = request.method === "POST" ? await submitAction(visit, await readForm(request)) : await pageFor(visit);
    } catch (error) {
      const { status, message, advice } = explain(error);
      page = { status, title: message, body: markup`<div class="card empty"><p>${advice}</p></div>` };
    }
    if (rawOf(response).headersSent) return;
    const { status = 200, location } = page;
    const body = framed(page, visit?.tenant, log !== undefined);
    const allow = status === 405 ? { allow: methodsFor(request).join(", ") } : {};
    const headers = { ...HEADERS, ...allow, ...(location && { location }), "content-length": Buffer.byteLength(body) };
    writeHead(response, status, headers).end(request.method === "HEAD" ? undefined : body);
  };
}
