/** The experiments, who takes part in each, and the ratios that dcdfs aims for. */
import { GIB, KIB, MIB } from '../src/base/blocks.js';
import { bareDisk, btrfs, type Contender, type DriveKind, ext4, fuse2fs, ntfs3g, ours, xfs } from './contenders.js';
import * as loads from './workloads.js';

export interface Target {
  /** The contender that is judged. */
  of: string;
  /** It is compared with the fastest of these. */
  against: string[];
  atLeast: number;
}

export interface Experiment {
  name: string;
  drive: DriveKind;
  workload: loads.Workload;
  contenders: Contender[];
  targets?: Target[];
  sizeBytes?: number;
  /** Run twice before the measurement, each time in a mount of its own and followed by ten seconds of idleness. */
  rehearsal?: loads.Workload;
  /** `work` leaves the unmount out. `response` is the mean response time. The default is mounted to unmounted. */
  measure?: 'work' | 'response';
  inQuick?: boolean;
  /** For an experiment that takes minutes. */
  maxRounds?: number;
}

/** An append and a flush on the reference disk. */
export const FLOOR_MS = 4.4;

const dcdfs = ours();
const discreet = ours('discreet', { drive: 'lying' });
const KERNELS = [ext4, xfs, btrfs];
const ON_IMAGE = [dcdfs, ext4, fuse2fs, ntfs3g];
const FUSE_PEERS = ['fuse2fs', 'ntfs-3g'];
const beats = (against: string[], atLeast: number, of = dcdfs): Target => ({ of: of.name, against, atLeast });

export function experiments(isQuick: boolean): Experiment[] {
  const full = <T>(items: T[]): T[] => (isQuick ? [] : items);
  const scaled = (count: number): number => (isQuick ? count / 2 : count);
  const policies = [ours('destage=last-write-first'), ours('destage=least-valid')];
  const all: Experiment[] = [
    {
      name: 'varmail-1',
      drive: 'disk',
      workload: loads.varmail(1, scaled(200)),
      contenders: [
        dcdfs,
        discreet,
        ext4,
        ...full([xfs, btrfs, ours('nodcd'), ours('noodsc'), ours('data=journal'), ours('', { hasLogDrive: true })]),
        ...full([
          ours('discreet=strict,nodcd', { drive: 'lying' }),
          ours('', { drive: 'uncached' }),
          { ...ext4, name: 'ext4 (uncached)', drive: 'uncached' as const },
        ]),
      ],
      targets: [beats(['ext4'], 5), beats(['ext4'], 0.8, discreet)],
      inQuick: true,
    },
    {
      name: 'varmail-16',
      drive: 'disk',
      workload: loads.varmail(16, scaled(960)),
      contenders: [dcdfs, discreet, ...KERNELS, ...full([ours('nodcd')])],
      targets: [beats(['ext4', 'xfs', 'btrfs'], 4), beats(['ext4'], 1.2, discreet)],
      inQuick: true,
    },
    {
      name: 'varmail-full-log',
      drive: 'disk',
      workload: loads.varmail(1, 4800),
      contenders: [dcdfs, ext4, ...policies],
      targets: [beats(['ext4'], 2)],
      maxRounds: 1,
    },
    ...[128 * KIB, MIB, 8 * MIB].map((sizeBytes) => ({
      name: `varmail-${sizeBytes < MIB ? `${sizeBytes / KIB}k` : `${sizeBytes / MIB}m`}`,
      drive: 'disk' as const,
      workload: loads.varmail(1, sizeBytes > MIB ? 20 : 60, sizeBytes),
      contenders: [dcdfs, discreet, ext4],
    })),
    {
      name: 'bursts',
      drive: 'disk',
      workload: loads.bursts(scaled(6)),
      contenders: [dcdfs, bareDisk, ext4, ...full([xfs, btrfs, ours('nodcd')])],
      measure: 'response',
      targets: [beats(['floor'], 0.8), beats([bareDisk.name], 0.8)],
      inQuick: true,
    },
    {
      name: 'postmark-disk',
      drive: 'disk',
      workload: loads.postmark(2000, 8000),
      contenders: [dcdfs, ours('discreet'), ...KERNELS, ours('nodcd'), ours('noodsc'), ours('data=journal')],
      targets: [beats([dcdfs.name], 1 / 1.1, ours('discreet')), beats(['dcdfs noodsc'], 1 / 1.05)],
    },
    {
      name: 'webserver',
      drive: 'disk',
      workload: loads.webserver(40),
      contenders: [dcdfs, ours('discreet'), ...KERNELS],
    },
    {
      name: 'unpack-build',
      drive: 'disk',
      workload: loads.unpackAndBuild(100),
      contenders: [dcdfs, ours('discreet'), ...KERNELS],
    },
    ...[1, 4, 8].map((users) => ({
      name: `untar-${users}-disk`,
      drive: 'disk' as const,
      workload: loads.untarCopyRemove(users, 500),
      contenders: [dcdfs, ...KERNELS],
    })),
    { name: 'stream-write-disk', drive: 'disk', workload: loads.streamWrite(256), contenders: [dcdfs, ext4] },
    { name: 'stream-read-disk', drive: 'disk', workload: loads.streamRead(256), contenders: [dcdfs, ext4] },
    {
      name: 'cold-read',
      drive: 'disk',
      workload: loads.scatteredRead(),
      rehearsal: loads.scatteredRead(),
      contenders: [dcdfs, ext4, ...full([xfs, btrfs, ours('noodsc')])],
      measure: 'work',
      targets: [beats(['ext4'], 10)],
      inQuick: true,
    },
    {
      name: 'cold-read-varied',
      drive: 'disk',
      workload: loads.scatteredRead(0.1),
      rehearsal: loads.scatteredRead(),
      contenders: [dcdfs, ext4],
      measure: 'work',
      targets: [beats(['ext4'], 3)],
    },
    {
      name: 'cold-read-once',
      drive: 'disk',
      workload: loads.scatteredRead(),
      contenders: [dcdfs, ours('noodsc'), ext4],
      measure: 'work',
      targets: [beats(['dcdfs noodsc'], 1 / 1.05)],
    },
    {
      name: 'program-start',
      drive: 'disk',
      workload: loads.programStart(),
      rehearsal: loads.programStart(),
      contenders: [dcdfs, ours('noodsc'), ext4],
      measure: 'work',
    },
    {
      name: 'postmark-image',
      drive: 'image',
      workload: loads.postmark(2000, 8000),
      contenders: [...ON_IMAGE, ...full([ours('driver=fuse-native')])],
      targets: [beats(FUSE_PEERS, 1.5)],
      inQuick: true,
    },
    {
      name: 'untar-image',
      drive: 'image',
      workload: loads.untarCopyRemove(1, 3000),
      contenders: [...ON_IMAGE, ...full([ours('driver=fuse-native')])],
      targets: [beats(FUSE_PEERS, 1.5)],
      inQuick: true,
    },
    {
      name: 'varmail-image',
      drive: 'image',
      workload: loads.varmail(1, 1200),
      contenders: ON_IMAGE,
      targets: [beats(['ext4'], 1)],
      inQuick: true,
    },
    {
      name: 'stream-write-image',
      drive: 'image',
      workload: loads.streamWrite(256),
      contenders: [...ON_IMAGE, ...full([ours('noodsc')])],
      targets: [beats(FUSE_PEERS, 1)],
      inQuick: true,
    },
    {
      name: 'stream-read-image',
      drive: 'image',
      workload: loads.streamRead(256),
      contenders: ON_IMAGE,
      targets: [beats(FUSE_PEERS, 1)],
      inQuick: true,
    },
  ];
  return all.filter(({ inQuick }) => inQuick || !isQuick).map((experiment) => ({ sizeBytes: GIB, ...experiment }));
}
