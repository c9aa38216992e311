/** A filesystem on an open volume. */

import { DeviceError, isBug, messageOf } from '../base/errors.js';
import { protections } from '../base/protections.js';
import { Overlay } from '../device/overlay.js';
import type { Filesystem } from '../fs/filesystem.js';
import { type OpenOptions, openFilesystem } from '../fs/open.js';
import { adoptedDriveOf } from './adopted-drive.js';
import { verifyHidden } from './hidden-blocks.js';
import type { Drive } from './roster.js';
import { Volume, type VolumeOptions } from './volume.js';

export type SessionOptions = Omit<VolumeOptions, 'onFailure' | 'expects' | 'rehearse'> &
  Omit<OpenOptions, 'onFailure' | 'overLog'>;

export interface Session {
  readonly volume: Volume;
  readonly fs: Filesystem;
  /** Why the volume has turned read-only, if it has. */
  failure(): string | undefined;
  /** Returns once everything is durable. */
  close(): Promise<void>;
  /** Stops all work, and leaves the volume as a crash would. */
  abandon(): Promise<void>;
}

function withCure(error: unknown): never {
  if (error instanceof DeviceError) error.message += '; for a bad sector, run fsck.dcdfs -fy';
  throw error;
}

export async function openSession(drives: readonly Drive[], options: SessionOptions): Promise<Session> {
  let fs: Filesystem | undefined;
  let failure: string | undefined;
  let reports = 0;
  const onFailure = (error: unknown): void => {
    fs?.turnReadOnly();
    failure ??= messageOf(error);
    const cause = isBug(error) && error instanceof Error ? error.stack : messageOf(error);
    if (++reports <= 20) options.report?.(`the volume is now read-only: ${cause}`);
  };
  const tryFilesystem = async ({ device }: Volume): Promise<void> => {
    const trial = await openFilesystem(new Overlay(device), options.environment, { readOnly: true }).catch(withCure);
    await trial.close();
  };
  const risksMembers = !options.readOnly && (options.degraded || options.forceAssemble) && protections.isOn('rehearse');
  const rehearse = risksMembers ? tryFilesystem : undefined;
  const volume = await Volume.open(drives, {
    readsAhead: true,
    ...options,
    expects: 'filesystem',
    onFailure,
    rehearse,
  });
  try {
    fs = await openFilesystem(options.readOnly ? new Overlay(volume.device) : volume.device, options.environment, {
      ...options,
      readAhead: volume.readAhead,
      overLog: volume.dcd !== undefined,
      onChange: () => volume.dcd?.noteChange(),
      inOrderThrough: volume.discreetMode === 'lazy' ? () => volume.dcd?.gate : undefined,
      // The paper checkpoints each transaction as soon as it has committed.
      checkpointBlocks: options.discreet === 'strict' ? 1 : options.checkpointBlocks,
      onFailure: (error) => {
        volume.noteFailure(error);
        onFailure(error);
      },
    });
    if (!options.readOnly) await verifyHidden(volume.device, adoptedDriveOf(volume.roster));
  } catch (error) {
    fs?.abandon();
    volume.noteFailure(error);
    await volume.abandon();
    withCure(error);
  }
  const opened = fs;
  volume.dcd?.commitWith(() => opened.sync());
  const abandon = (): Promise<void> => {
    opened.abandon();
    return volume.abandon();
  };
  const close = async (): Promise<void> => {
    try {
      await volume.dcd?.leaveLazyMode();
      await opened.close();
    } catch (error) {
      await abandon();
      throw error;
    }
    await volume.close();
  };
  return { volume, fs: opened, failure: () => failure, close, abandon };
}
