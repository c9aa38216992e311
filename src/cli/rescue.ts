/** The options with which a command opens a volume that it would otherwise refuse. */
import { onThisMachine } from '../volume/files.js';
import type { VolumeOptions } from '../volume/volume.js';
import { complain } from './terminal.js';

export interface RescueOptions {
  takeover?: boolean;
  forceAssemble?: boolean;
  acceptLoss?: boolean;
}

/** A repair opens the volume twice, and says once what it assumes. */
export function onThisMachineWith({ takeover, forceAssemble, acceptLoss }: RescueOptions) {
  const said = new Set<string>();
  const report = (message: string): void => {
    if (!said.has(message)) complain(message);
    said.add(message);
  };
  return { ...onThisMachine(), takeover, forceAssemble, acceptsLoss: acceptLoss, report } satisfies VolumeOptions;
}
