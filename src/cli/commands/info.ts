import { BLOCK_BYTES, type Run } from '../../base/blocks.js';
import { isExpected } from '../../base/errors.js';
import { formatSize } from '../../base/text.js';
import { formatWorkload } from '../../cce/workload.js';
import { adoptedDriveOf } from '../../volume/adopted-drive.js';
import { mountPointOf } from '../../volume/drive-lock.js';
import { onThisMachine, VolumeFiles } from '../../volume/files.js';
import { featuresOf, formatUuid, homeBlocksOf, RAID_KINDS, versionOf } from '../../volume/label.js';
import { type Roster, readRoster } from '../../volume/roster.js';
import { openSession } from '../../volume/session.js';
import { sayJson, sayTable } from '../terminal.js';

const bytesOf = ({ count }: Run): number => count * BLOCK_BYTES;

/** Undefined while the volume is in use or cannot be read. */
export function readContents(volume: string) {
  const read = async ({ drives }: VolumeFiles) => {
    const session = await openSession(drives, { ...onThisMachine(), readOnly: true, degraded: true, noOdsc: true });
    try {
      const { totalBlocks, availableBlocks, totalInodes, freeInodes } = await session.fs.usage();
      const pendingLogBytes = (session.volume.dcd?.stats.pendingBlocks ?? 0) * BLOCK_BYTES;
      return {
        totalBytes: totalBlocks * BLOCK_BYTES,
        availableBytes: availableBlocks * BLOCK_BYTES,
        totalInodes,
        freeInodes,
        pendingLogBytes,
      };
    } finally {
      await session.close();
    }
  };
  return VolumeFiles.with(volume, 'readNow', read).catch((error) =>
    isExpected(error) ? undefined : Promise.reject(error),
  );
}

function describe({ shared, members }: Roster) {
  const stateOf = (member: number): string =>
    !members[member] ? 'missing' : member === shared.rebuilding ? 'rebuilding' : 'ok';
  const adopted = adoptedDriveOf({ members });
  const mountedAt = members.map((member) => member && mountPointOf(member.name)).find(Boolean);
  return {
    formatVersion: versionOf(shared),
    features: featuresOf(shared).map(({ name }) => name),
    uuid: formatUuid(shared.uuid),
    label: shared.name,
    kind: shared.isRaw ? 'raw' : 'filesystem',
    isAdopted: adopted !== undefined,
    raid: RAID_KINDS[shared.raid],
    state: shared.needsCheck ? 'damaged' : shared.isInUse ? 'in-use' : 'clean',
    host: shared.isInUse ? shared.hostName : undefined,
    mountedAt,
    homeBytes: homeBlocksOf(shared) * BLOCK_BYTES,
    logBytes: bytesOf(shared.log),
    flushzoneBytes: bytesOf(shared.flushzone),
    odscBytes: bytesOf(shared.odsc),
    members: members.map((member, number) => ({
      role: number < shared.driveCount ? 'drive' : 'log',
      state: stateOf(number),
      path: member?.name,
      sizeBytes: member && (adopted ? shared.data.count : member.label.memberBlocks) * BLOCK_BYTES,
      flushWorkload: member?.label.workload.count ? formatWorkload(member.label.workload) : undefined,
    })),
  };
}

export const actions = {
  async info([volume]: [string], { json }: { json?: boolean }): Promise<void> {
    const info = describe(await VolumeFiles.with(volume, 'peek', ({ drives }) => readRoster(drives)));
    const contents = info.kind === 'raw' ? undefined : await readContents(volume);
    if (json) return sayJson({ ...info, contents });
    const use = info.mountedAt
      ? `mounted at ${info.mountedAt}`
      : `in use on ${info.host}, or not cleanly unmounted there`;
    await sayTable([
      ['label', info.label || '(none)'],
      ['UUID', info.uuid],
      [
        'format',
        [
          `version ${info.formatVersion}`,
          info.kind,
          ...(info.raid === 'none' ? [] : [info.raid]),
          ...(info.isAdopted ? ['adopted'] : []),
          ...info.features,
        ].join(', '),
      ],
      ['state', info.state === 'in-use' ? use : info.state === 'damaged' ? 'damaged; run fsck.dcdfs -y' : 'clean'],
      ['home area', formatSize(info.homeBytes)],
      ...(contents
        ? [
            [
              'files',
              `${contents.totalInodes - contents.freeInodes} of ${contents.totalInodes}, with ${formatSize(contents.availableBytes)} free`,
            ],
          ]
        : []),
      [
        'DCD log',
        `${formatSize(info.logBytes)}${contents ? `, ${formatSize(contents.pendingLogBytes)} to destage` : ''}`,
      ],
      ['flushzone', formatSize(info.flushzoneBytes)],
      ['ODSC area', formatSize(info.odscBytes)],
      ...info.members.map(({ role, state, path, sizeBytes = 0, flushWorkload = 'not set' }, number) => [
        role === 'log' ? 'log device' : `drive ${number + 1}`,
        path
          ? `${path}, ${formatSize(sizeBytes)}, flush workload ${flushWorkload}${state === 'ok' ? '' : `, ${state}`}`
          : state,
      ]),
    ]);
  },
};
