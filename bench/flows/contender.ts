import { setMaxListeners } from "node:events";
import { serve } from "../apart";
import { concat, fanOut, loop, threeNodes, type Library } from "./programs";

// LangGraph.js adds a listener to one signal for each task of a step.
setMaxListeners(0);

const programs = {
  loop: (library: Library) => loop(library, 1000, false),
  saved: (library: Library) => loop(library, 1000, true),
  short: threeNodes,
  sends: (library: Library) => fanOut(library, 1000, concat),
};

export type Program = keyof typeof programs;

serve(({ entry, program }: { entry: string; program: Program }) => ({
  call: programs[program](require(entry) as Library),
}));
