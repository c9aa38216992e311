/** The program of a background daemon. It answers its starter until it has mounted, and logs to syslog from then on. */
import { once } from 'node:events';
import { describeFailure } from '../base/errors.js';
import { printable } from '../base/text.js';
import { c } from '../os/libc.js';
import { type DaemonMessage, type Job, runJob } from './job.js';

const LOG_PID = 1;
const LOG_DAEMON = 3 << 3;
const Priority = { error: 3, warning: 4, info: 6 };
// syslog keeps the pointer, so the name must stay allocated.
const NAME = Buffer.allocUnsafeSlow(6).fill('dcdfs\0');

export async function main(): Promise<void> {
  const [job] = (await once(process, 'message')) as [Job];
  let isMounted = false;

  function log(priority: number, message: string): void {
    c.openlog()(NAME, LOG_PID, LOG_DAEMON);
    c.syslog()(priority, '%s', 'str', printable(`${job.directory}: ${message}`));
  }

  function tell(message: DaemonMessage): Promise<unknown> {
    return new Promise((resolve) =>
      process.connected && !isMounted ? process.send?.(message, resolve) : resolve(undefined),
    );
  }

  process.on('uncaughtException', (error) => {
    log(Priority.error, `the daemon has crashed: ${error.stack}`);
    process.exit(1);
  });

  try {
    const onMounted = (): void => {
      void tell({ mounted: true });
      isMounted = true;
      log(Priority.info, `mounted ${job.source}`);
    };
    await runJob(job, onMounted, (warning) => {
      log(Priority.warning, warning);
      void tell({ warning });
    });
    log(Priority.info, 'unmounted cleanly');
    process.exit(0);
  } catch (error) {
    log(Priority.error, describeFailure(error));
    if (!isMounted && process.connected)
      await Promise.all([once(process, 'disconnect'), tell({ error: describeFailure(error) })]);
    process.exit(1);
  }
}
