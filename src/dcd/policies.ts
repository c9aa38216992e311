import type { LogMap } from './log-map.js';

/** Each destaging policy orders the segments that hold pending blocks, which it is given oldest first. */
export const POLICIES = {
  'first-write-first': (segments: number[]): number[] => segments,
  'last-write-first': (segments: number[]): number[] => segments.toReversed(),
  'least-valid': (segments: number[], map: LogMap): number[] =>
    segments.toSorted((a, b) => map.pendingIn[a] - map.pendingIn[b]),
};

export type DestagePolicy = keyof typeof POLICIES;
export const DESTAGE_POLICIES = Object.keys(POLICIES) as DestagePolicy[];
