// Moves rows along their graph by several paths, until it is killed.
import { createGuard } from "model-state-graph";
import { DataSource } from "typeorm";
import { Wheel, wheelGraph } from "./wheel";

async function main({ options, rows }) {
  const dataSource = new DataSource({ ...options, entities: [Wheel] });
  const machine = createGuard(dataSource).machine(Wheel, "state");
  const wheels = (await dataSource.initialize()).getRepository(Wheel);
  const spin = async (id: number) => {
    for (let turn = 0; ; turn++) {
      const wheel = await wheels.findOneByOrFail({ id });
      const state = wheelGraph.neighbors(wheel.state)[0]!;
      const paths = [
        () => machine.transition(id, state),
        () => wheels.save(Object.assign(wheel, { state })),
        () => wheels.update(id, { state }),
      ];
      await paths[turn % 3]!();
      if (turn === 3 && id === 0) await new Promise((sent) => process.send!("spinning", sent));
    }
  };
  await Promise.all(Array.from({ length: rows }, (_, id) => spin(id)));
}

void main(JSON.parse(process.argv[2]!));
