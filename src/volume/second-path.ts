/**
 * One drive can have two names that no lock connects: a network disk that is attached twice, say. It then looks just
 * like a snapshot of a mounted volume, which is fine to write. To tell them apart, the daemon that has the volume is
 * asked to write its label again. If the label changes here too, it is the same drive.
 */
import { ignore, Refusal } from '../base/errors.js';
import { ownUid, privateFiles } from '../os/private-folder.js';
import { connectTo, request } from '../os/requests.js';
import { formatUuid } from './label.js';
import { peekLabel } from './search.js';

export const REWRITE_LABEL = 'rewrite-label';

/** The slowest flush workloads take a quarter of this. */
const PATIENCE_MS = 30_000;

/** Returns false if the daemon has given no answer in time. One whose drive has failed writes nothing any more. */
async function askToRewrite(socketFile: string): Promise<boolean> {
  const signal = AbortSignal.timeout(PATIENCE_MS);
  const socket = await connectTo(socketFile);
  if (socket) await request(socket, { command: REWRITE_LABEL, signal }).catch(ignore);
  return !signal.aborted;
}

export async function refuseSecondPath(paths: readonly string[]): Promise<void> {
  const before = await Promise.all(paths.map(peekLabel));
  const inUse = before.find((label) => label?.isInUse);
  if (!inUse) return;
  const uuid = formatUuid(inUse.uuid);
  const sockets = privateFiles(ownUid()).filter((file) => file.includes(uuid));
  for (const socketFile of sockets) {
    if (await askToRewrite(socketFile)) continue;
    throw new Refusal(`${paths[0]} may be mounted by another name, and that daemon does not answer; stop it first`);
  }
  const after = await Promise.all(paths.map(peekLabel));
  const changed = paths.find((_, index) => after[index]?.generation !== before[index]?.generation);
  if (changed) throw new Refusal(`${changed} is already mounted by another name; unmount it first`);
}
