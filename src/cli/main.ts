/** Runs one of the four programs, and turns any failure into one line and an exit code. */
import { CommanderError } from 'commander';
import { describeFailure } from '../base/errors.js';
import { printable } from '../base/text.js';
import { buildProgram, type ProgramName } from './program.js';
import { COMMANDS } from './reference.js';
import { complain, UsageError } from './terminal.js';

/** For the type `fuse.dcdfs`, which is what a remount finds in the mount table, mount.fuse runs `dcdfs VOLUME DIR -o ...`. */
const isMountFuseCall = (args: string[]): boolean =>
  args.length === 4 &&
  args[2] === '-o' &&
  !args[0].startsWith('-') &&
  !COMMANDS.some(({ usage }) => usage.split(' ')[0] === args[0]) &&
  args[1].startsWith('/');

export async function main(name: ProgramName, args: string[]): Promise<void> {
  const { program, exitCodes } = buildProgram(name === 'dcdfs' && isMountFuseCall(args) ? 'mount' : name);
  process.stdout.on('error', () => process.exit(process.exitCode ?? 0));
  try {
    await program.parseAsync(args, { from: 'user' });
  } catch (error) {
    const isUsage = error instanceof CommanderError || error instanceof UsageError;
    if (!(error instanceof CommanderError)) complain(describeFailure(error));
    else if (!['commander.help', 'commander.helpDisplayed', 'commander.version'].includes(error.code)) {
      complain(
        printable(
          error.message
            .replace(/^error: /, '')
            .replace(/\n\((.*)\)$/, (_, hint) => `; ${hint[0].toLowerCase()}${hint.slice(1)}`),
        ),
      );
    }
    process.exitCode =
      error instanceof CommanderError && error.exitCode === 0 ? 0 : exitCodes()[isUsage ? 'usage' : 'failure'];
  }
  // A foreground daemon's libraries may hold threads that would keep the process alive.
  process.stdout.write('', () => process.exit());
}
