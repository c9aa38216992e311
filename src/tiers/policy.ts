/** The mechanisms that a tier policy may use, and the policy that runs in idle time. */

export type TierName = 'raid1' | 'raid5' | 'compressed';

export interface TierSummary {
  raid: 'raid1' | 'tiered';
  stripeBytes: number;
  logicalStripes: number;
  physicalStripes: number;
  freePhysicalStripes: number;
  stripes: Record<TierName, number>;
  /** What the compressed stripes would take as plain RAID5, less what they do take. */
  compressionSavedBytes: number;
  /** Since the volume was opened. */
  migrations: { promotions: number; demotions: number; compressions: number; moves: number };
}

export interface StripeInfo {
  stripe: number;
  tier: TierName;
  physical: number[];
  /** Reads and writes since the volume was opened, halved at each ageing. */
  accesses: number;
  /** Ageings since it was last written. */
  age: number;
  /** The share of its physical stripe that is still in use. */
  fill: number;
  /** An attempt since its last write saved too little. */
  incompressible: boolean;
}

/** The part of a request that lay in one stripe. */
export interface Access {
  kind: 'read' | 'write';
  stripe: number;
  offsetBlocks: number;
  blocks: number;
  /** Since 1970. */
  atMs: number;
}

export interface AccessRecord {
  /** Oldest first. */
  accesses: Access[];
  /** How many before these were asked for, and are no longer kept. */
  missed: number;
  /** What to ask for next time, to get only what is new. */
  next: number;
}

/** None of these changes what a stripe reads as. Those that take stripes return the ones that they acted on. */
export interface TierControls {
  summary(): Promise<TierSummary>;
  /** The stripes in use among `count` from `first` on. */
  map(first: number, count: number): Promise<StripeInfo[]>;
  /** The accesses of this mount are numbered from 0, and the last 16,384 are kept. */
  accesses(since?: number): Promise<AccessRecord>;
  migrate(stripes: number[], to: 'raid1' | 'raid5'): Promise<number[]>;
  compress(stripes: number[]): Promise<number[]>;
  /** Rewrites stripes in new places. Compressed ones are packed together. */
  move(stripes: number[]): Promise<number[]>;
  /** Frees those of the stripes that hold only zeros. */
  punch(stripes: number[]): Promise<number[]>;
  age(): Promise<void>;
  sync(): Promise<void>;
}

export const TIER_METHODS = [
  'summary',
  'map',
  'accesses',
  'migrate',
  'compress',
  'move',
  'punch',
  'age',
  'sync',
] as const;

export type TierPolicy = (controls: TierControls) => Promise<void>;

const DEMOTE_AGE = 2;
export const COMPRESS_AGE = 4;
const COMPACT_BELOW_FILL = 0.5;

/** Demotes cool mirrors, compresses cold stripes, and repacks those whose neighbours have left. */
export async function coolDown(controls: TierControls, first: number, count: number): Promise<void> {
  const unused = (await controls.map(first, count)).filter(({ accesses }) => accesses === 0);
  const where = (test: (info: StripeInfo) => boolean): number[] => unused.filter(test).map(({ stripe }) => stripe);
  const sparse = unused.filter(({ tier, fill }) => tier === 'compressed' && fill < COMPACT_BELOW_FILL);
  await controls.migrate(
    where(({ tier, age }) => tier === 'raid1' && age >= DEMOTE_AGE),
    'raid5',
  );
  await controls.compress(
    where(({ tier, age, incompressible }) => tier === 'raid5' && age >= COMPRESS_AGE && !incompressible),
  );
  // Repacking one physical stripe alone would free nothing.
  if (new Set(sparse.map(({ physical }) => physical[0])).size > 1)
    await controls.move(sparse.map(({ stripe }) => stripe));
}
