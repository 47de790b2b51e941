import { MessagesAnnotation } from "../state/messages-annotation";
import { StateGraph } from "./state-graph";

/** A `StateGraph` whose state is `MessagesAnnotation`. */
export class MessageGraph extends StateGraph<typeof MessagesAnnotation> {
  constructor() {
    super(MessagesAnnotation);
  }
}
