import { request as forward } from "node:http";
import { parse } from "node:querystring";
import * as common from "@nestjs/common";
import * as core from "@nestjs/core";
import express from "express";
import Fastify from "fastify";
import { serve } from "./site";

type Mounted = Promise<{ url: string; close: () => any }>;

export async function inExpress(inspector, ...middleware): Mounted {
  const { url, close } = await serve(express().use("/admin/state", ...middleware, inspector));
  return { url: `${url}/admin/state`, close };
}

export async function inFastify(inspector, options = {}): Mounted {
  const app = Fastify({ forceCloseConnections: true, ...options });
  // As @fastify/formbody does.
  app.addContentTypeParser("application/x-www-form-urlencoded", { parseAs: "string" }, (_request, body, done) =>
    done(null, parse(body as string)),
  );
  app.all("/admin/state", inspector);
  return { url: `${await app.listen({ port: 0, host: "127.0.0.1" })}/admin/state`, close: () => app.close() };
}

export async function inNest(inspector, nest: any = { ...common, ...core }, ...adapter): Mounted {
  const { All, Controller, Module, NestFactory, Req, Res } = nest;
  class Pages {
    show(request, response) {
      return inspector(request, response);
    }
  }
  Req()(Pages.prototype, "show", 0);
  Res()(Pages.prototype, "show", 1);
  All()(Pages.prototype, "show", Object.getOwnPropertyDescriptor(Pages.prototype, "show")!);
  Controller("admin/state")(Pages);
  @Module({ controllers: [Pages] })
  class Admin {}
  const app = await NestFactory.create(Admin, ...adapter, { logger: false, forceCloseConnections: true });
  await app.listen(0, "127.0.0.1");
  return { url: `${await app.getUrl()}/admin/state`, close: () => app.close() };
}

/** A proxy that has another path, rewrites Host and forbids referrers. With `isPlain`, it is as one on plain HTTP. */
export async function behindProxy(mounted: Mounted, isPlain = false): Mounted {
  const inner = await mounted;
  const proxy = await serve((request, response) => {
    const { host, ...headers } = request.headers;
    if (isPlain) delete headers["sec-fetch-site"];
    const options = { method: request.method, headers: { ...headers, "x-forwarded-host": host } };
    const onward = forward(inner.url + new URL(request.url, inner.url).search, options, (answer) =>
      answer.pipe(response.writeHead(answer.statusCode!, { ...answer.headers, "referrer-policy": "no-referrer" })),
    );
    request.pipe(onward.on("error", () => response.destroy()));
  });
  return { url: `${proxy.url}/support/tools`, close: () => (proxy.close(), inner.close()) };
}
