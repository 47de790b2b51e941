// Counts the words of several documents at once, and merges the counts.
// Run it with: npx tsx examples/map-reduce/main.ts
import { Annotation, END, Send, START, StateGraph } from "model-state-graph/flows";

type Counts = Map<string, number>;

const State = Annotation.Root({
  documents: Annotation<string[]>,
  // A reducer works on its own copy, so it may change it in place.
  counts: Annotation<Counts, string[]>({
    reducer: (counts, words) => words.reduce((sum, word) => sum.set(word, (sum.get(word) ?? 0) + 1), counts),
    default: () => new Map(),
  }),
  top: Annotation<[word: string, count: number][]>,
});

const wordCount = new StateGraph(State)
  .addNode("split", (text: string) => ({ counts: text.toLowerCase().match(/\p{L}+/gu) ?? [] }))
  .addNode("rank", ({ counts }) => ({ top: [...counts].sort((a, b) => b[1] - a[1]).slice(0, 3) }))
  .addConditionalEdges(START, ({ documents }) => documents.map((text) => new Send("split", text)), ["split"])
  .addEdge("split", "rank")
  .addEdge("rank", END)
  .compile();

async function main() {
  const documents = ["The order is paid.", "The paid order is packed.", "The order ships; the end."];
  const { top } = await wordCount.invoke({ documents }, { maxConcurrency: 2 });
  for (const [word, count] of top) console.log(`${word}: ${count}`);
}

void main();
