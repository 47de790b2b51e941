import express from "express";
import type { Request } from "express";
import fastify from "fastify";
import type { FastifyRequest } from "fastify";
import { expressContext, expressErrorHandler, fastifyContext, fastifyErrorHandler } from "model-state-graph/http";
import { addressOf, listen } from "./client";
import { serverSuite } from "./server-suite";

serverSuite("Express", async (lab, setUp) => {
  const app = express();
  app.use((_request, response, next) => (response.set("x-shop", "open"), next()));
  app.use(expressContext((request: Request) => setUp.contextOf(request.headers)));
  app.use(express.json());
  app.post("/run", async (request, response) => response.json(await setUp.run(request.body)));
  app.get("/events", (_request, response) => setUp.events(response));
  app.use(expressErrorHandler(setUp.problems));
  app.use((_error, _request, response, _next) => response.status(500).json({}));
  return { url: await listen(app), ...(await lab.open(setUp.entities)) };
});

serverSuite("Fastify", async (lab, setUp) => {
  const app = fastify();
  app.setErrorHandler(fastifyErrorHandler(setUp.problems));
  app.addHook("onRequest", async (_request, reply) => void reply.header("x-shop", "open"));
  app.addHook(
    "onRequest",
    fastifyContext((request: FastifyRequest) => setUp.contextOf(request.headers)),
  );
  // A response schema must not trim a problem.
  const schema = { response: { "4xx": { type: "object", properties: { message: { type: "string" } } } } };
  app.post("/run", { schema }, (request) => setUp.run(request.body));
  app.get("/events", (_request, reply) => setUp.events(reply));
  await app.listen({ port: 0, host: "127.0.0.1" });
  return { url: addressOf(app.server), ...(await lab.open(setUp.entities)) };
});
