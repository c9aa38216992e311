/** Who sent a request. It carries only the primary group, so the others are looked up when they matter. */
import fs from 'node:fs';
import type { Caller } from '../../fs/types.js';
import type { Request } from './connection.js';

/** Root counts as a member of every group. */
export function isInGroup({ uid, gid, pid }: Request, group: number): boolean {
  if (uid === 0 || gid === group) return true;
  try {
    const groups = /^Groups:(.*)$/m.exec(fs.readFileSync(`/proc/${pid}/status`, 'latin1'))?.[1] ?? '';
    return groups.split(/\s+/).includes(String(group));
  } catch {
    return false;
  }
}

export function callerOf(request: Request): Caller {
  return { uid: request.uid, isInGroup: (group) => isInGroup(request, group) };
}
