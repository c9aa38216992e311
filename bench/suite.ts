/** The experiments, and who takes part in each. Each is a row of a table in docs/benchmarks.md. */
import { GIB, KIB, MIB } from '../src/base/blocks.js';
import {
  adopted,
  bareDisk,
  btrfs,
  type Contender,
  type DriveKind,
  ext4,
  fuse2fs,
  ntfs3g,
  ours,
  xfs,
} from './contenders.js';
import * as daily from './everyday.js';
import * as loads from './workloads.js';

export interface Experiment {
  name: string;
  title: string;
  /** The table that it stands in. A group's name selects all of its experiments. */
  group: string;
  drive: DriveKind;
  workload: loads.Workload;
  contenders: Contender[];
  /** The contender that speeds are given against. */
  peer: string;
  sizeBytes: number;
  isAged?: boolean;
  /** Run twice before the measurement, each time in a mount of its own, and then followed by idleness. */
  rehearsal?: loads.Workload;
  /** `work` leaves the unmount out. `response` is the mean response time. The default is mounted to unmounted. */
  measure?: 'work' | 'response';
}

type Row = [name: string, title: string, workload: loads.Workload, rest?: Partial<Experiment>];

const dcdfs = ours();
const lazy = ours('discreet=lazy', { drive: 'lying' });
const withoutReadAhead = ours('noreadahead');
const discreet = ours('discreet', { drive: 'lying' });

function group(name: string, common: Partial<Experiment>, rows: Row[], suffix = ''): Experiment[] {
  const defaults = { group: name, drive: 'disk' as const, contenders: [dcdfs, ext4], peer: 'ext4', sizeBytes: GIB };
  return rows.map(([row, title, workload, rest]) => ({
    ...defaults,
    ...common,
    name: row + suffix,
    title,
    workload,
    ...rest,
  }));
}

function everyday(scale: number): Row[] {
  const count = (base: number): string => (base * scale).toLocaleString('en');
  return [
    ['tar', `\`tar c\` of ${count(3000)} files`, daily.tarTree(3000 * scale)],
    ['find', `\`find -size\` over ${count(12_000)} files`, daily.findBySize(12_000 * scale)],
    ['photos', `\`cat\` of ${count(150)} photos`, daily.readPhotos(150 * scale)],
    ['rm', `\`rm -r\` of ${count(12_000)} files`, daily.removeTree(12_000 * scale)],
    ['unpack', `Unpack ${count(12_000)} files`, daily.unpackTree(12_000 * scale)],
    ['untar', `Untar, copy and remove ${count(3000)} files`, loads.untarCopyRemove(1, 3000 * scale)],
    ['postmark', `postmark, ${count(2000)} files`, loads.postmark(2000 * scale, 8000 * scale)],
    ['varmail', `varmail, ${count(200)} fsyncs`, loads.varmail(1, 200 * scale)],
  ];
}

const rehearsed = (rehearsal: loads.Workload): Partial<Experiment> => ({ rehearsal, measure: 'work' });

function withAdopted(experiment: Experiment): Experiment {
  const takesPart = ['tar', 'varmail', 'cold-read'].includes(experiment.name);
  return takesPart ? { ...experiment, contenders: [...experiment.contenders, adopted] } : experiment;
}

export const EXPERIMENTS: Experiment[] = [
  ...group('everyday', { contenders: [dcdfs, lazy, ext4, xfs, btrfs] }, everyday(1)).map(withAdopted),
  ...group('aged', { isAged: true }, everyday(1), '-aged'),
  ...group('tenfold', { sizeBytes: 10 * GIB }, everyday(10), '-tenfold'),
  ...group('syncs', { contenders: [dcdfs, lazy, discreet, ext4] }, [
    ['varmail-16', 'varmail, 960 fsyncs in 16 threads', loads.varmail(16, 960)],
    ['sqlite', '50 SQLite commits', daily.sqliteCommits(50)],
    ['overwrite', '500 random overwrites', daily.randomOverwrites(64, 500)],
    ['beside-copy', '50 fsyncs beside a copy of 128 MiB', daily.fsyncsBesideCopy(50, 128)],
    [
      'bursts',
      'A small synchronous write, in bursts',
      loads.bursts(3),
      { contenders: [dcdfs, ext4, bareDisk], measure: 'response' },
    ],
  ]),
  ...group('reads', {}, [
    ['random-read', '300 random reads of 4 KiB', daily.randomReads(256, 300)],
    ['stream-read', 'Read 256 MiB', loads.streamRead(256)],
    ['cold-read-once', '400 scattered files, for the first time', loads.scatteredRead(), { measure: 'work' }],
    ['cold-read', 'The same, for the third time', loads.scatteredRead(), rehearsed(loads.scatteredRead())],
  ]).map(withAdopted),
  ...group(
    'image',
    { drive: 'image', contenders: [dcdfs, ntfs3g, fuse2fs, ext4], peer: 'ntfs-3g' },
    [
      ['postmark', 'postmark', loads.postmark(2000, 8000)],
      ['untar', 'Untar, copy and remove 3,000 files', loads.untarCopyRemove(1, 3000)],
      ['varmail', 'varmail, 1,200 fsyncs', loads.varmail(1, 1200)],
      ['write-4k', 'Write 256 MiB in calls of 4 KiB', loads.streamWrite(256, 4 * KIB)],
      ['write-1m', 'Write 256 MiB in calls of 1 MiB', loads.streamWrite(256)],
      ['read', 'Read 256 MiB', loads.streamRead(256)],
      ['tar', '`tar c` of 3,000 files', daily.tarTree(3000)],
    ],
    '-image',
  ),
  ...group(
    'ahead',
    { drive: 'image', contenders: [dcdfs, withoutReadAhead], peer: withoutReadAhead.name },
    [
      ['random-read', '300 random reads of 4 KiB, on the hard disk', daily.randomReads(256, 300), { drive: 'disk' }],
      ['random-read-image', '5,000 of them, on an image', daily.randomReads(256, 5000)],
      ['read-image', 'Read 256 MiB, on an image', loads.streamRead(256)],
      ['tar-image', '`tar c` of 3,000 files, on an image', daily.tarTree(3000)],
    ],
    '-ahead',
  ),
  ...group('more', {}, [
    ['photos-write', 'Write 150 photos', daily.writePhotos(150)],
    ['stream-write', 'Write 256 MiB', loads.streamWrite(256)],
    ['varmail-128k', 'varmail, 60 appends of 128 KiB', loads.varmail(1, 60, 128 * KIB)],
    ['varmail-1m', 'varmail, 60 appends of 1 MiB', loads.varmail(1, 60, MIB)],
    ['varmail-8m', 'varmail, 20 appends of 8 MiB', loads.varmail(1, 20, 8 * MIB)],
    ['webserver', 'webserver', loads.webserver(40)],
    ['unpack-build', 'Unpack and build 100 C files', loads.unpackAndBuild(100)],
    ['untar-8', 'Eight users untar, copy and remove 500 files', loads.untarCopyRemove(8, 500)],
    [
      'cold-read-varied',
      '400 scattered files, a tenth of them new',
      loads.scatteredRead(0.1),
      rehearsed(loads.scatteredRead()),
    ],
    ['program-start', 'A program starts for the third time', loads.programStart(), rehearsed(loads.programStart())],
  ]),
  ...group('options', {}, [
    [
      'varmail-options',
      'varmail, 100 fsyncs',
      loads.varmail(1, 100),
      {
        contenders: [
          dcdfs,
          ours('nodcd'),
          ours('data=journal'),
          ours('', { hasLogDrive: true }),
          ours('', { drive: 'uncached' }),
          lazy,
          discreet,
          ours('discreet=strict,nodcd', { drive: 'lying' }),
          ext4,
          { ...ext4, name: 'ext4 (uncached)', drive: 'uncached' },
        ],
      },
    ],
  ]),
];
