import { END, START, StateGraph } from "model-state-graph/flows";
import { expect, test } from "vitest";

const nothing = () => {};

test("conditional edges are dashed and labelled, on the builder and the compiled graph", () => {
  const builder = new StateGraph({ n: null })
    .addNode("check", nothing)
    .addNode("fix", nothing, { ends: ["check"] })
    .addEdge(START, "check")
    .addConditionalEdges("check", () => "ok", { ok: END, bad: "fix" });
  for (const graph of [builder, builder.compile()]) {
    expect(graph.toMermaid().split("\n  ")).toEqual([
      "flowchart TD",
      'n0(["#95;#95;start#95;#95;"])',
      'n1["check"]',
      'n2["fix"]',
      'n3[["#95;#95;end#95;#95;"]]',
      "n0 --> n1",
      'n1 -.->|"ok"| n3',
      'n1 -.->|"bad"| n2',
      "n2 -.-> n1",
    ]);
    expect(graph.toDot()).toContain(
      'n0 -> n1;\n  n1 -> n3 [label="ok", style=dashed];\n  n1 -> n2 [label="bad", style=dashed];\n  n2 -> n1 [style=dashed];',
    );
  }
});

test.each([
  ['a"] --> x["b', "a#34;#93; --#62; x#91;#34;b", 'a\\"] --> x[\\"b'],
  ["<img src=x>&amp;", "#60;img src#61;x#62;#38;amp#59;", "<img src=x>&amp;amp;"],
  ["two\nlines", "two#92;u000alines", "two\\\\u000alines"],
  ["\u001b[31m", "#92;u001b#91;31m", "\\\\u001b[31m"],
  ["ends\\", "ends#92;", "ends\\\\"],
  ["`*_md_*`%%", "#96;#42;#95;md#95;#42;#96;#37;#37;", "`*_md_*`%%"],
  ["größe_日本", "größe_日本", "größe_日本"],
])("the name %j stays text, as a node and as a label", (name, mermaid, dot) => {
  const graph = new StateGraph({ n: null })
    .addNode(name, nothing)
    .addConditionalEdges(START, () => name, [name])
    .compile();
  expect(graph.toMermaid()).toContain(`\n  n1["${mermaid}"]\n`);
  expect(graph.toMermaid()).toContain(`\n  n0 -.->|"${mermaid}"| n1`);
  expect(graph.toDot()).toContain(`\n  n1 [label="${dot}"];\n`);
  expect(graph.toDot()).toContain(`\n  n0 -> n1 [label="${dot}", style=dashed];\n`);
});
