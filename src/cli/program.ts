/** Builds the parser from the reference. A command's code is loaded only when it runs, which keeps start-up short. */
import { createRequire } from 'node:module';
import { Command } from 'commander';
import { MOUNT_OPTION_HELP } from '../daemon/options.js';
import { ABOUT, COMMANDS, CONVENTIONS } from './reference.js';
import { MOUNT_HELPER } from './specs/mount.js';
import type { CommandSpec } from './specs/spec.js';

export type ProgramName = 'dcdfs' | 'mkfs' | 'fsck' | 'mount';

/** Takes a command's arguments and its options, and may return an exit code. */
export type Action = (args: never, options: never) => Promise<number | undefined> | Promise<void>;

const MODULES: Record<string, () => Promise<{ actions: Record<string, Action> }>> = {
  'mkfs import tune grow': () => import('./commands/make.js'),
  'mount mount.dcdfs unmount disk sim': () => import('./commands/mount.js'),
  'fsck device-check export': () => import('./commands/check.js'),
  'destage replace drop-log': () => import('./commands/upkeep.js'),
  'setup probe': () => import('./commands/setup.js'),
  'adopt release': () => import('./commands/adopt.js'),
  info: () => import('./commands/info.js'),
  stats: () => import('./commands/stats.js'),
  fingerprint: () => import('./commands/fingerprint.js'),
  'plug-test': () => import('./commands/plug-test.js'),
  odsc: () => import('./commands/odsc.js'),
  tier: () => import('./commands/tier.js'),
};

const FSCK_CODES = { usage: 16, failure: 8 };
const EXIT_CODES: Record<string, { usage: number; failure: number }> = {
  fsck: FSCK_CODES,
  'device-check': FSCK_CODES,
  'plug-test': { usage: 2, failure: 3 },
  'mount.dcdfs': { usage: 1, failure: 32 },
};

export function version(): string {
  return createRequire(import.meta.url)('dcdfs/package.json').version;
}

export const takesMountOptions = ({ options = [] }: CommandSpec): boolean =>
  options.some(([flags]) => flags.includes('--options'));

/** `path` is the command's name, followed by the subcommand's. */
function declare(command: Command, spec: CommandSpec, path: string[]): Command {
  command.summary(spec.summary).description([`${spec.summary}.`, spec.details].filter(Boolean).join(' '));
  for (const argument of spec.usage.split(' ').slice(1)) command.argument(argument);
  for (const [flags, help] of spec.options ?? []) {
    if (flags.includes('--options'))
      command.option(flags, help, (more: string, earlier?: string) => (earlier ? `${earlier},${more}` : more));
    else if (flags.includes('--log-device'))
      command.option(flags, help, (more: string, earlier?: string) => (earlier ? `${earlier}:${more}` : more));
    else command.option(flags, help);
  }
  if (takesMountOptions(spec))
    command.addHelpText(
      'after',
      `\nMount options:\n${MOUNT_OPTION_HELP.map(([usage, help]) => `  ${usage}\n      ${help.replaceAll('`', '')}`).join('\n')}`,
    );
  if (spec.examples)
    command.addHelpText('after', `\nExamples:\n${spec.examples.map((example) => `  ${example}`).join('\n')}`);
  for (const subcommand of spec.subcommands ?? []) {
    const [name] = subcommand.usage.split(' ');
    declare(command.command(name), subcommand, [...path, name]);
  }
  if (spec.subcommands) return command;
  return command.action(async () => {
    const names = Object.keys(MODULES).find((key) => key.split(' ').includes(path[0])) as string;
    const { actions } = await MODULES[names]();
    process.exitCode =
      (await actions[path[path.length - 1]](command.processedArgs as never, command.opts() as never)) ?? 0;
  });
}

export function buildProgram(name: ProgramName): { program: Command; exitCodes(): { usage: number; failure: number } } {
  const program = new Command(name === 'dcdfs' ? name : `${name}.dcdfs`).version(version()).exitOverride();
  program.configureOutput({ outputError: () => {} });
  let running: string = name === 'mount' ? 'mount.dcdfs' : name;
  if (name === 'dcdfs') {
    program.description(`${ABOUT}.\n\n${CONVENTIONS}`);
    program.addHelpText(
      'after',
      '\nExamples:\n  dcdfs mkfs --size 1G my.img\n  dcdfs mount my.img folder\n  dcdfs unmount folder',
    );
    for (const spec of COMMANDS)
      declare(program.command(spec.usage.split(' ')[0]), spec, spec.usage.split(' ').slice(0, 1));
    program.hook('preSubcommand', (_, subcommand) => {
      running = subcommand.name();
    });
  } else
    declare(program, [MOUNT_HELPER, ...COMMANDS].find((spec) => spec.program === `${name}.dcdfs`) as CommandSpec, [
      running,
    ]);
  return { program, exitCodes: () => EXIT_CODES[running] ?? { usage: 2, failure: 1 } };
}
