/** The entry of the bundle. Each program evaluates only the modules that it comes to. */
import type { ProgramName } from '../program.js';

/** The bundle has its own copy, which a test's control must be able to find. No program looks at it. */
export { protections } from '../../base/protections.js';

export async function runCommand(name: ProgramName, args: string[]): Promise<void> {
  const { main } = await import('../main.js');
  await main(name, args);
}

export async function runDaemon(): Promise<void> {
  const { main } = await import('../../daemon/main.js');
  await main();
}
