import type { ObjectLiteral } from "typeorm";
import { hasListeners } from "../../database/internal";
import { bypassing } from "../bypass";
import type { Field } from "../tables/field";
import type { Row } from "../tables/guarded-table";
import { groupByUnsent } from "../writes/added-values";
import { completeProposals } from "../writes/complete-proposals";
import type { UpdateTarget } from "../writes/plain-update";
import type { Proposal } from "../writes/proposal";
import { writeRows } from "../writes/row-write";
import type { Sender, Skipping } from "../writes/row-write";
import type { Write } from "../writes/write";
import { refuseSkipped } from "./skipped-rows";
import { tellBefore } from "./transition-listeners";
import type { TransitionRequest } from "./transition-request";

export interface MoveOptions {
  /** The caller's entity, which lends rules and listeners its relations. */
  readonly source?: ObjectLiteral | undefined;
  /** Takes the place of the UPDATE of locked rows. */
  readonly senderFor?: ((request: TransitionRequest) => Sender) | undefined;
  /** With it, refused rows are left out and the others go on. */
  readonly onRefused?: Skipping["onRefused"];
  /** Hears of each proposal as it is made. Its event may yet choose another target. */
  readonly onProposed?: (proposal: Proposal) => void;
}

/**
 * Moves rows of which the request has decided that they are to move. Update listeners may give a row values of its own,
 * so a row that has any comes alone. Gives the proposals that were stored, and the columns that they wrote.
 */
export async function moveRows(
  write: Write,
  given: TransitionRequest,
  rows: readonly Row[],
  { source, senderFor, onRefused, onProposed }: MoveOptions,
): Promise<{ moved: readonly Proposal[]; written: Iterable<string> }> {
  const isHeard = hasListeners(rows[0]!.model.metadata, "Update");
  const heard = isHeard
    ? await tellBefore(write, await completed(write, given, rows[0]!, source), rows[0]!, source)
    : undefined;
  const request = heard?.request ?? given;
  const propose = (row: Row): Proposal => {
    const proposal = request.propose(row, write.context, heard?.entity ?? source, write.isForced);
    onProposed?.(proposal);
    return proposal;
  };
  const setsMore =
    request.assignments.size > 1 || rows.some(({ model }) => request.status.declarationOf(model).events.size > 0);
  const skipping = onRefused && {
    onRefused,
    mayBeAltered: write.connection.dialect.mayHaveAltered !== undefined && setsMore,
    renew: ({ before }: Proposal) => propose(before!),
  };
  const moved = await writeRows(
    write,
    rows.map(propose),
    senderFor?.(request) ?? lockedSender(write, request),
    skipping,
  );
  if (heard && moved.length > 0) await heard.tellAfter(moved[0]!.stored!);
  return { moved, written: (moved[0] ? request.completedAs(moved[0]) : request).assignments.keys() };
}

/** Listeners are to see the target that an event chooses, what it sets, and the stamps. */
async function completed(
  write: Write,
  request: TransitionRequest,
  row: Row,
  source: ObjectLiteral | undefined,
): Promise<TransitionRequest> {
  if (!row.model.book.hasAdditions) return request;
  const proposal = request.propose(row, write.context, source, write.isForced);
  await completeProposals(write, [proposal]);
  return request.completedAs(proposal);
}

function lockedSender(write: Write, request: TransitionRequest): Sender {
  const { core, connection } = write;
  const { table } = request.status;
  return {
    async send(proposals) {
      let mayDiffer = false;
      for (const { proposals: alike } of groupByUnsent(proposals)) {
        const own = request.completedAs(alike[0]!);
        const keys = alike.map(({ before }) => before!.key);
        const target: UpdateTarget = keys.length === 1 ? keys[0]! : (bind) => table.key.among(keys, bind);
        if (own.changesTree) {
          mayDiffer = true;
          for (const proposal of alike) await saveInTree(write, own, proposal);
        } else {
          const { affected = keys.length } = await connection.runner.query(...own.update(core.net, target), true);
          if (affected < keys.length) {
            mayDiffer = true;
            await refuseSkipped(
              write,
              own,
              alike.map(({ before }) => before!),
            );
          }
        }
        for (const proposal of alike) proposal.noteSent();
      }
      if (mayDiffer) return true;
      // What a load listener derives may depend on the state, and a decimal that was given as a number loads as text.
      const { shape, metadata } = proposals[0]!.model;
      const mayShowOther = (field: Field, index: number): boolean =>
        field.isAutomatic || (proposals[0]!.assigns(index) && field.parts[0]!.isReadAsText);
      return write.showsRows && (shape.members.some(mayShowOther) || hasListeners(metadata, "Load"));
    },
  };
}

/** Only TypeORM's `save` keeps a tree's paths and closure table in step with a new parent. */
function saveInTree({ core, connection }: Write, request: TransitionRequest, proposal: Proposal): Promise<unknown> {
  const { metadata, shape } = proposal.model;
  const entity = shape.withKey(shape.copyOfFields(request.values), proposal.before!.values);
  return bypassing(core, "unseen", () => connection.runner.manager.save(metadata.target, entity, { listeners: false }));
}
