import type { Fault, FormField } from "../html/form";
import type { Page } from "../html/frame";
import { markup } from "../html/markup";
import type { Content, Markup } from "../html/markup";
import { href } from "../html/parts";
import type { Query } from "../html/parts";
import type { InspectorAction } from "../inspector-options";
import type { Visit } from "../visit";

/** An action that the state of a row, a thread or a dead letter allows. The visitor may yet be refused it. */
export interface Offer {
  readonly action: InspectorAction;
  /** What its form's address has, besides the action's name and id. */
  readonly query?: Query;
  readonly label: string;
  /** What cannot be undone. The form then asks for a confirmation. */
  readonly warning?: string | false;
}

/** An offer, as its form shows it and carries it out. */
export interface ActionForm extends Offer, Pick<Page, "title" | "id"> {
  readonly about: Content;
  /** What the visitor should know to decide. */
  readonly facts?: Content;
  readonly fields: readonly FormField[];
  /** Stands for what the form showed. If that has changed when it is sent, the visitor is asked again. */
  readonly seen: string;
  /** The thread whose page lists this action. */
  readonly threadId?: string | undefined;
  /** Reads the form's own fields, and adds what is wrong with them to `faults`. */
  read(sent: URLSearchParams, faults: Fault[]): Deed;
}

export interface Deed {
  /** For the record. */
  readonly detail?: string | undefined;
  /** Calls the public API. It gives `"failed"` if the thread's own page tells of the failure. */
  run(): Promise<"failed" | void>;
}

/** What an address asks for. There is no form if the row, the thread or the work is not in a state that allows it. */
export interface Asked {
  readonly action: InspectorAction;
  readonly form: ActionForm | undefined;
}

/** The action has changed nothing, for a reason that the form shows. */
export class ActionRefusal extends Error {}

export function button({ action: { name, id }, query, label, warning }: Offer): Markup {
  const target = href({ view: "action", name, id, ...query });
  return markup`<a class="button ${warning && "destructive"}" href="${target}">${label}…</a>`;
}

/** Links to the forms of those that the visitor may take. */
export async function buttonsFor({ actions }: Visit, offers: readonly (Offer | undefined)[]): Promise<Content> {
  const buttons: Markup[] = [];
  for (const offer of offers) if (offer && (await actions?.actorFor(offer.action))) buttons.push(button(offer));
  return buttons.length > 0 && markup`<div class="buttons">${buttons}</div>`;
}
