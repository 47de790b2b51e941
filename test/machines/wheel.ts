import { defineTransitions, Transitions } from "model-state-graph";
import { Column, Entity, PrimaryColumn } from "typeorm";

export const wheelGraph = defineTransitions({
  initial: "a",
  transitions: { a: ["b", "c"], b: ["c", "b"], c: ["d", "a"], d: ["a"] },
});

@Entity("wheels")
export class Wheel {
  @PrimaryColumn("int") id!: number;
  @Column("varchar", { default: "a" }) @Transitions(wheelGraph) state!: "a" | "b" | "c" | "d";
  @Column("int", { default: 0 }) lot!: number;
}
