/**
 * Tells a member that is only behind from one that has gone its own way, which counters cannot.
 *
 * A stint is a stretch of writing by one set of members: it begins with a mount, or when a member is dropped. Each has
 * a random token, and the labels remember the generation at which each of the latest stints ended.
 */
import { isSealed, seal } from '../base/crc.js';
import { array, nested, struct, u32, u64 } from '../base/struct.js';

const MAX_PAST_STINTS = 41;

export const PastStint = struct(12, { token: u32(0), lastGeneration: u64(4) });

/** The second sector of a label's block. A crash may leave it an update older or newer than the label. */
export const HistoryStruct = struct(512, {
  /** Stints that ended at or before this generation may be forgotten. */
  horizon: u64(0),
  stints: array(nested(12, PastStint), PastStint.sizeBytes, MAX_PAST_STINTS),
});

export interface History {
  horizon: number;
  /** Newest first. */
  stints: { token: number; lastGeneration: number }[];
}

export interface Lineage {
  generation: number;
  /** 0 if the last writer kept no lineage. */
  token: number;
  parentToken: number;
  /** The generation that announced the token. Data is written only after the next one. */
  tokenSince: number;
  history: History;
}

export function encodeHistory({ token, history }: Lineage, seed: number): Buffer {
  return token === 0 ? Buffer.alloc(0) : seal(HistoryStruct.encode(history), seed);
}

/** Without a sound sector, only what the label itself says is known. */
export function decodeHistory(sector: Buffer, seed: number, label: Omit<Lineage, 'history'>): History {
  const { token, parentToken, tokenSince } = label;
  if (token === 0) return { horizon: 0, stints: [] };
  const stored = isSealed(sector, seed) ? HistoryStruct.decode(sector) : { horizon: tokenSince - 1, stints: [] };
  const earlier = stored.stints.filter((stint) => ![0, token, parentToken].includes(stint.token));
  const parent = parentToken === 0 ? [] : [{ token: parentToken, lastGeneration: tokenSince - 1 }];
  return trimmed({ horizon: stored.horizon, stints: [...parent, ...earlier] });
}

function trimmed({ horizon, stints }: History): History {
  const forgotten = stints[MAX_PAST_STINTS];
  return { horizon: Math.max(horizon, forgotten?.lastGeneration ?? 0), stints: stints.slice(0, MAX_PAST_STINTS) };
}

/** What the next update must say, to begin a stint. */
export function nextStint(lineage: Lineage, token: number): Omit<Lineage, 'generation'> {
  const { generation, history } = lineage;
  const ended = { token: lineage.token, lastGeneration: generation };
  return {
    token,
    parentToken: lineage.token,
    tokenSince: generation + 1,
    history:
      lineage.token === 0
        ? { horizon: generation, stints: [] }
        : trimmed({ ...history, stints: [ended, ...history.stints] }),
  };
}

/**
 * Whether all that was written under `label` is part of the history of `other`. Undefined if the tokens cannot tell.
 * A crash in the middle of an update leaves labels one generation apart, so that much is allowed everywhere.
 */
export function isAncestor(label: Lineage, other: Lineage): boolean | undefined {
  if (label.generation > other.generation + 1) return false;
  const isOnlyAnnounced = label.generation === label.tokenSince;
  const tokens = isOnlyAnnounced ? [label.token, label.parentToken] : [label.token];
  if (other.token === 0) return undefined;
  for (const token of tokens) {
    if (token === 0) return undefined;
    if (token === other.token) return true;
    const past = other.history.stints.find((stint) => stint.token === token);
    if (past) return label.generation <= past.lastGeneration + 1;
  }
  return label.generation > other.history.horizon + 1 ? false : undefined;
}
