/** The commands of the sequence cache. */
import { type CommandSpec, JSON_OPTION } from './spec.js';

export const ODSC: CommandSpec = {
  usage: 'odsc',
  summary: 'Control the On-Disk Sequence Cache of a mount',
  details:
    'It learns sequences by itself. A trace sees only the reads that reach the drive, so start from a fresh mount.',
  subcommands: [
    {
      usage: 'record <DIR> <COMMAND...>',
      summary: "Trace a command's reads, and add them",
      options: [['--name <NAME>', 'the name of the sequence (default: that of the command)']],
    },
    { usage: 'start <DIR>', summary: 'Start a trace' },
    { usage: 'stop <DIR>', summary: 'Stop the trace' },
    { usage: 'add <NAME> <DIR>', summary: 'Copy the trace as a sequence that is never replaced' },
    { usage: 'list <DIR>', summary: 'List the sequences', options: [JSON_OPTION] },
    { usage: 'remove <NAME> <DIR>', summary: 'Remove a sequence' },
    { usage: 'clear <DIR>', summary: 'Remove every sequence, and forget past reads' },
    { usage: 'save <DIR>', summary: 'Save the sequences now, so that they outlive a crash' },
    {
      usage: 'translate <BLOCK> <DIR>',
      summary: 'Show the copies of a block of the filesystem',
      options: [JSON_OPTION],
    },
  ],
  examples: ['dcdfs odsc record mail -- ls -lR mail', 'dcdfs odsc list mail'],
};
