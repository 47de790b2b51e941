import type { ObjectLiteral } from "typeorm";
import { Parameters } from "../parameters";
import { inside } from "./internals";
import type { Builder } from "./internals";

type Escape = (sql: string, parameters: ObjectLiteral, native: ObjectLiteral) => [string, unknown[]];

/**
 * Has an INSERT bind each value at once, by its position. TypeORM would name it, copy all the names and find each again
 * in the text, which is most of what many rows cost. The statement and its parameters come out the same.
 */
export function bindByPosition(builder: Builder): void {
  if (!bindsOnlyValues(builder)) return;
  const { driver } = builder.connection;
  const escape = driver.escapeQueryWithParameters.bind(driver) as Escape;
  const build = builder.getQueryAndParameters.bind(builder);
  builder.getQueryAndParameters = () => {
    const { bind, values } = new Parameters(driver);
    const unconverted = new Set<unknown>();
    inside(builder).createParameter = (value) => {
      const type: unknown = typeof value === "object" && value ? Object.getPrototypeOf(value) : typeof value;
      if (unconverted.has(type)) return bind(value);
      // A driver may convert the values of a type, or put them into the text.
      const [text, bound] = escape(":value", { value }, {});
      if (bound.length > 0 && bound[0] === value) unconverted.add(type);
      return bound.length > 0 ? bind(bound[0]) : text;
    };
    const statement = build();
    // A statement is known by this very list.
    for (const value of values) statement[1].push(value);
    return statement;
  };
}

/** Any other parameter would have to be numbered among them. TypeORM 0.3 has a second kind. */
function bindsOnlyValues(builder: Builder): boolean {
  const { commonTableExpressions, onUpdate, nativeParameters } = builder.expressionMap as Builder["expressionMap"] &
    ObjectLiteral;
  return (
    commonTableExpressions.length === 0 &&
    !onUpdate?.overwriteCondition?.length &&
    Object.keys({ ...builder.getParameters(), ...nativeParameters }).length === 0
  );
}
