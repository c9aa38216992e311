/** Runs one of the four programs, and turns any failure into one line and an exit code. */
import { CommanderError } from 'commander';
import { describeFailure } from '../base/errors.js';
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

/** Undefined where commander has printed the help or the version itself. Its hint joins the same line. */
function describeMisuse({ code, message }: CommanderError): string | undefined {
  if (['commander.help', 'commander.helpDisplayed', 'commander.version'].includes(code)) return undefined;
  const cause = message.replace(/^error: /, '');
  return cause.replace(/\n\((.*)\)$/, (_, hint) => `; ${hint[0].toLowerCase()}${hint.slice(1)}`);
}

export async function main(name: ProgramName, args: string[]): Promise<void> {
  const { program, exitCodes } = buildProgram(name === 'dcdfs' && isMountFuseCall(args) ? 'mount' : name);
  process.stdout.on('error', () => process.exit(process.exitCode ?? 0));
  try {
    await program.parseAsync(args, { from: 'user' });
  } catch (error) {
    const isUsage = error instanceof CommanderError || error instanceof UsageError;
    const isSuccess = error instanceof CommanderError && error.exitCode === 0;
    const complaint = error instanceof CommanderError ? describeMisuse(error) : describeFailure(error);
    if (complaint) complain(complaint);
    process.exitCode = isSuccess ? 0 : exitCodes()[isUsage ? 'usage' : 'failure'];
  }
  // A foreground daemon's libraries may hold threads that would keep the process alive.
  process.stdout.write('', () => process.exit());
}
