import type { BaseChatModel } from "@langchain/core/language_models/chat_models";
import { RunnableBinding, RunnableSequence, type Runnable } from "@langchain/core/runnables";
import { InvalidArgumentError } from "../../flows/index";
import { quote } from "../../base/message-text";
import type { UncheckedRecord } from "../unchecked";

const isChatModel = (runnable: object): runnable is BaseChatModel => "_modelType" in runnable;
const isModelStep = (step: Runnable): boolean => isChatModel(step) || RunnableBinding.isRunnableBinding(step);

/** The name of a tool in the form of any provider. */
const nameOf = (tool: UncheckedRecord): unknown => tool.name ?? tool.function?.name ?? tool.toolSpec?.name;

/** `initChatModel` gives a stand-in, which makes the model when it is first needed. */
async function modelStepOf(llm: Runnable): Promise<Runnable> {
  const step = (RunnableSequence.isRunnableSequence(llm) && llm.steps.find(isModelStep)) || llm;
  const { _model: make } = step as { _model?: unknown };
  return "_queuedMethodOperations" in step && typeof make === "function"
    ? (make.call(step) as Promise<Runnable>)
    : step;
}

/** The chat model inside a sequence or a binding. */
export async function chatModelOf(llm: Runnable): Promise<BaseChatModel> {
  const step = await modelStepOf(llm);
  const model = RunnableBinding.isRunnableBinding(step) ? step.bound : step;
  if (isChatModel(model)) return model;
  throw new InvalidArgumentError(
    "llm",
    `llm must be a chat model, or a binding or a sequence with one, not ${quote(model.getName?.() ?? model)}`,
  );
}

/** The model with these tools bound to it. One that has tools already must have the same. */
export async function withTools(llm: Runnable, tools: readonly UncheckedRecord[]): Promise<Runnable> {
  const step = await modelStepOf(llm);
  const binding = RunnableBinding.isRunnableBinding(step) ? step : undefined;
  const bound: unknown = binding?.kwargs?.tools ?? (binding?.config as UncheckedRecord | undefined)?.tools;
  if (Array.isArray(bound)) {
    const names = (bound as UncheckedRecord[]).flatMap((tool) => tool.functionDeclarations ?? tool).map(nameOf);
    if (names.length === tools.length && tools.every((tool) => !tool.lc_runnable || names.includes(tool.name)))
      return llm;
    throw new InvalidArgumentError(
      "tools",
      `llm is bound to the tools ${quote(names)}, and tools has ${quote(tools.map(nameOf))}. Give both the same`,
    );
  }
  const model = await chatModelOf(step);
  if (!model.bindTools)
    throw new InvalidArgumentError("llm", `${quote(model.getName())} has no bindTools, so it cannot call tools`);
  let offered = model.bindTools([...tools]) as Runnable;
  if (binding)
    offered = new RunnableBinding({
      bound: offered,
      config: binding.config,
      kwargs: binding.kwargs,
      configFactories: binding.configFactories,
    });
  if (!RunnableSequence.isRunnableSequence(llm)) return offered;
  return RunnableSequence.from(llm.steps.with(llm.steps.findIndex(isModelStep), offered) as never);
}
