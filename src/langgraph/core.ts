import { CallbackManager } from "@langchain/core/callbacks/manager";
import { Document } from "@langchain/core/documents";
import {
  AIMessage,
  AIMessageChunk,
  HumanMessage,
  RemoveMessage,
  SystemMessage,
  ToolMessage,
} from "@langchain/core/messages";
import { Runnable } from "@langchain/core/runnables";
import { Graph } from "@langchain/core/runnables/graph";
import { AsyncLocalStorageProviderSingleton } from "@langchain/core/singletons";
import { kindOf, langChainStorage, type LangChain } from "../flows/internal";

let core: LangChain | undefined;

/** The application's copy of `@langchain/core`, for the engine. */
export function langChain(): LangChain {
  if (core) return core;
  langChainStorage();
  // So that a new process reads stored values as these classes, and does not load the other module format for them.
  const samples = [
    new AIMessage(""),
    new AIMessageChunk(""),
    new HumanMessage(""),
    new SystemMessage(""),
    new ToolMessage("", ""),
    new RemoveMessage({ id: "" }),
    new Document({ pageContent: "" }),
  ];
  for (const sample of samples) kindOf(sample);
  return (core = { CallbackManager, Runnable, Graph, AsyncLocalStorageProviderSingleton } as unknown as LangChain);
}
