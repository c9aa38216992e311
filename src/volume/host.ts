import { createHash } from 'node:crypto';
import { existsSync, readFileSync } from 'node:fs';
import { hostname } from 'node:os';
import type { Environment } from '../base/environment.js';

/** Locks do not cross hosts, so the label names the one that has the volume open. */
export interface Host {
  hostName: string;
  /** Tells apart machines that share a name. It is a hash, because the id itself is meant to stay private. */
  machineId: string;
}

/** All that opening a volume takes from the world outside it. */
export interface Machine {
  environment: Environment;
  host: Host;
}

const hashed = (id: string): string => createHash('sha256').update(`dcdfs ${id}`).digest('hex').slice(0, 16);

/** What /etc/machine-id holds on a machine that has no id yet, as in most containers. */
const NO_ID = ['', '\n', 'uninitialized\n'].map(hashed);

export function thisHost(): Host {
  const id = existsSync('/etc/machine-id') ? readFileSync('/etc/machine-id', 'latin1') : '';
  return { hostName: hostname().slice(0, 64), machineId: hashed(id) };
}

/** A name can change between boots, or come late from DHCP, so it counts only where there is no id. */
export function isSameHost(one: Host, other: Host): boolean {
  if (one.machineId !== other.machineId) return false;
  return !NO_ID.includes(one.machineId) || one.hostName === other.hostName;
}
