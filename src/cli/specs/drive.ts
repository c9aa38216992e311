/** The commands that test a drive. */
import { type CommandSpec, JSON_OPTION } from './spec.js';

export const FINGERPRINT: CommandSpec = {
  usage: 'fingerprint <VOLUME>',
  summary: "Measure which flush workload empties each drive's cache",
  details:
    'It writes only inside the flushzone, so it is safe on a volume with data. It exits with 1, and stores nothing, when it can recommend nothing.',
  options: [
    ['--quick', 'search, and do not map every workload'],
    ['--apply', 'store the recommended workload in the label'],
    JSON_OPTION,
    ['--svg <FILE>', 'draw the heat maps'],
  ],
  examples: ['dcdfs fingerprint --quick --apply drive/disk'],
};
