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

export function thisHost(): Host {
  const id = existsSync('/etc/machine-id') ? readFileSync('/etc/machine-id', 'latin1') : '';
  return {
    hostName: hostname().slice(0, 64),
    machineId: createHash('sha256').update(`dcdfs ${id}`).digest('hex').slice(0, 16),
  };
}
