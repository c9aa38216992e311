/** The commands of the tiers. */
import { type CommandSpec, JSON_OPTION } from './spec.js';

export const TIER: CommandSpec = {
  usage: 'tier',
  summary: 'Control the tiers of a mount of several drives',
  details: 'STRIPES are numbers and ranges like 3,10-20, or all. Nothing here changes what a file reads as.',
  subcommands: [
    { usage: 'show <DIR>', summary: 'Draw the tiers', options: [JSON_OPTION] },
    {
      usage: 'map <STRIPES> <DIR>',
      summary: 'List stripes with their places and access counts',
      options: [JSON_OPTION],
    },
    { usage: 'accesses <DIR>', summary: 'List the last reads and writes of the stripes', options: [JSON_OPTION] },
    { usage: 'migrate <STRIPES> <raid1|raid5> <DIR>', summary: 'Move stripes to a tier' },
    { usage: 'compress <STRIPES> <DIR>', summary: 'Compress stripes' },
    { usage: 'move <STRIPES> <DIR>', summary: 'Rewrite stripes in new places, and pack compressed ones together' },
    { usage: 'punch <STRIPES> <DIR>', summary: 'Free the stripes that hold only zeros' },
    { usage: 'age <DIR>', summary: 'Halve the access counts, and make every stripe one age older' },
    { usage: 'sync <DIR>', summary: 'Make the map durable' },
    { usage: 'run <MODULE> <DIR>', summary: 'Run a policy: a module whose default export is a TierPolicy' },
  ],
  examples: ['dcdfs tier compress all array', 'dcdfs tier show array'],
};
