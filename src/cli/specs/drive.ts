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

export const PLUG_TEST: CommandSpec = {
  usage: 'plug-test',
  summary: 'Pull the plug, and see whether each drive kept what it had acknowledged',
  details:
    'It writes only inside the flushzone, so it is safe on a volume with data. verify exits with 0 if no write was lost, with 1 if some were, in this trial or an earlier one like it, and with 2 or more if it cannot tell.',
  subcommands: [
    {
      usage: 'start <VOLUME>',
      summary: 'Write numbered blocks and make each durable, until the drive fails or Ctrl-C',
      options: [
        ['--plain', "use a flush alone, and not the label's workload"],
        ['--record <FILE>', 'note each write in FILE, on another drive, or with - on standard output'],
      ],
    },
    {
      usage: 'verify <VOLUME>',
      summary: 'Count the lost writes of the last trial, and add it to the earlier ones',
      options: [JSON_OPTION, ['--record <FILE>', 'the record that start wrote']],
    },
  ],
  examples: ['dcdfs plug-test start --help'],
};
