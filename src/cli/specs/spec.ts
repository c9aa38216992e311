/** How a command is declared, and the options that several of them share. */

export interface CommandSpec {
  /** The name, and then the arguments as commander reads them. */
  usage: string;
  summary: string;
  details?: string;
  /** Flags and their help. */
  options?: [string, string][];
  examples?: string[];
  subcommands?: CommandSpec[];
  /** The name of the program that is this command alone. */
  program?: string;
}

export const JSON_OPTION: [string, string] = ['--json', 'print JSON'];
export const LABEL: [string, string] = ['-L, --label <LABEL>', 'a name of up to 64 bytes'];
export const FLUSH: [string, string][] = [
  ['--flush <COUNTxSIZE>', 'the flush workload for discreet mode, like 1x2560K'],
  [
    '--flush-profile <NAME>',
    'a flush workload from the CCE paper: hitachi-8, hitachi-32, samsung-8, samsung-16, wd-16, wd-64, seagate-8, seagate-16 or seagate-32',
  ],
];
export const FSCK_CODES =
  'It exits with 0 (no problems), 1 (repaired), 4 (problems are left), 8 (it could not check) or 16 (wrong usage).';
