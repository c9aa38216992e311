/** Turns the command reference into docs/commands.md and the man pages. */
import { execFileSync } from 'node:child_process';
import { mkdirSync, writeFileSync } from 'node:fs';
import { takesMountOptions, version } from '../src/cli/program.js';
import { ABOUT, COMMANDS, CONVENTIONS } from '../src/cli/reference.js';
import { MOUNT_HELPER } from '../src/cli/specs/mount.js';
import type { CommandSpec } from '../src/cli/specs/spec.js';
import { MOUNT_OPTION_HELP } from '../src/daemon/options.js';

type List = (rows: [string, string][], heading: string) => string;

const plain = (text: string): string => text.replace(/[|*]/g, '\\$&');
const table: List = (rows, heading) =>
  [
    `| ${heading} | |`,
    '|---|---|',
    ...rows.map(([name, help]) => `| \`${name.replaceAll('|', '\\|')}\` | ${plain(help)} |`),
  ].join('\n');
const definitions: List = (rows) => rows.map(([name, help]) => `* \`${name}\`:\n  ${help}`).join('\n\n');
const paragraphs = (...parts: (string | false | undefined)[]): string => parts.filter(Boolean).join('\n\n');

const EXIT_STATUS =
  'Unless a command says otherwise, it exits with 0 on success, 1 on failure and 2 for wrong usage. An error is one line on standard error.';
const ENVIRONMENT: [string, string][] = [
  ['DEBUG', 'layers to trace, like `dcdfs:*` or `dcdfs:journal,dcdfs:dcd`; mount with -f to see them'],
  ['NO_COLOR', 'no colour, even on a terminal'],
];

const nameOf = ({ usage }: CommandSpec): string => usage.split(' ')[0];
const argumentsOf = ({ usage }: CommandSpec): string[] => usage.replace(/[<>]/g, '').split(' ').slice(1);

function synopsis(program: string, spec: CommandSpec): string {
  const options = spec.subcommands ? ['COMMAND ...'] : spec.options ? ['[OPTIONS]'] : [];
  return `\`${[program, ...options, ...argumentsOf(spec)].join(' ')}\``;
}

function subcommandRow(spec: CommandSpec): [string, string] {
  const options = (spec.options ?? []).map(([flags, help]) => ` \`${flags.replace(/[<>]/g, '')}\`: ${help}.`);
  return [[nameOf(spec), ...argumentsOf(spec)].join(' '), `${spec.summary}.${options.join('')}`];
}

const described = ({ summary, details }: CommandSpec): string => `${summary}. ${details ?? ''}`.trim();
const optionRows = ({ options = [] }: CommandSpec): [string, string][] =>
  options.map(([flags, help]) => [flags.replace(/[<>]/g, ''), help]);
const examples = (spec: CommandSpec): string | undefined =>
  spec.examples && ['```bash', ...spec.examples, '```'].join('\n');

function section(program: string, spec: CommandSpec, list: List): string {
  return paragraphs(
    synopsis(program, spec),
    described(spec),
    spec.program && spec !== MOUNT_HELPER && `\`${spec.program}\` is the same command.`,
    spec.options && list(optionRows(spec), 'option'),
    spec.subcommands && list(spec.subcommands.map(subcommandRow), 'command'),
    examples(spec),
  );
}

const commandSections = (level: string, list: List): string[] =>
  COMMANDS.flatMap((spec) => [`${level} dcdfs ${nameOf(spec)}`, section(`dcdfs ${nameOf(spec)}`, spec, list)]);

export function commandsPage(): string {
  return `${paragraphs(
    '# Commands and options',
    '<!-- Made from src/cli/reference.ts by `npm run docs`. -->',
    CONVENTIONS,
    EXIT_STATUS,
    ...commandSections('##', table),
    '## mount.dcdfs',
    section('mount.dcdfs', MOUNT_HELPER, table),
    '## Mount options',
    table(MOUNT_OPTION_HELP, 'option'),
    '## Environment',
    table(ENVIRONMENT, 'variable'),
  )}\n`;
}

function manPages(): Record<string, string> {
  const alone = [...COMMANDS, MOUNT_HELPER].filter((spec) => spec.program);
  const names = ['dcdfs', ...alone.map((spec) => spec.program as string)];
  const page = (
    name: string,
    summary: string,
    hasMountOptions: boolean,
    ...body: (string | undefined)[]
  ): [string, string] => [
    name,
    paragraphs(
      `# ${name}(8) -- ${summary}`,
      ...body,
      hasMountOptions && `## MOUNT OPTIONS\n\n${definitions(MOUNT_OPTION_HELP, '')}`,
      `## ENVIRONMENT\n\n${definitions(ENVIRONMENT, '')}`,
      `## SEE ALSO\n\n${names
        .filter((other) => other !== name)
        .map((other) => `${other}(8)`)
        .join(', ')}`,
    ),
  ];
  return Object.fromEntries([
    page(
      'dcdfs',
      ABOUT,
      true,
      '## SYNOPSIS',
      '`dcdfs COMMAND [OPTIONS] ...`',
      '## DESCRIPTION',
      CONVENTIONS,
      EXIT_STATUS,
      '## COMMANDS',
      ...commandSections('###', definitions),
    ),
    ...alone.map((spec) =>
      page(
        spec.program as string,
        spec.summary,
        takesMountOptions(spec),
        '## SYNOPSIS',
        synopsis(spec.program as string, spec),
        '## DESCRIPTION',
        described(spec),
        CONVENTIONS,
        '## OPTIONS',
        definitions(optionRows(spec), ''),
        '## EXAMPLES',
        examples(spec),
      ),
    ),
  ]);
}

if (process.argv[2] === 'docs') writeFileSync('docs/commands.md', commandsPage());
if (process.argv[2] === 'man') {
  mkdirSync('dist/man', { recursive: true });
  for (const [name, input] of Object.entries(manPages())) {
    writeFileSync(`dist/man/${name}.8`, execFileSync('marked-man', ['--version', version()], { input }));
  }
}
