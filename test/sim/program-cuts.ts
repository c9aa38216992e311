/** Power cuts under SQLite and git, which work side by side in one real mount on `dcdfs sim --lying`. */
import { ask, findMount } from '../../src/daemon/control.js';
import { Random } from '../../src/sim/random.js';
import { REPLACEMENTS } from '../../src/sim/replacement.js';
import { Sandbox, until } from '../support/sandbox.js';

export const COMMIT_MS = 500;
const ACCOUNTS = 200;
const GIT = 'git -C m/repo -c user.name=test -c user.email=test@example.org -c gc.auto=0 -c maintenance.auto=false';

const setUp = (journalMode) => `
  sqlite3 m/db "pragma journal_mode = ${journalMode};
    create table account (id integer primary key, balance, note); create table transfer (id integer primary key, note);
    with recursive n(i) as (select 1 union all select i + 1 from n where i < ${ACCOUNTS})
      insert into account select i, 0, randomblob(900) from n"
  git init -q m/repo; echo 0 > m/repo/count; ${GIT} add .; ${GIT} commit -qm 0`;

/** Each prints a line for every commit that has returned, and ends when the power goes. */
const TRANSFERS = `for ((n = 1; ; n++)); do
    echo "begin; update account set balance = balance - $n where id = $((RANDOM % ${ACCOUNTS} + 1));
      update account set balance = balance + $n where id = $((RANDOM % ${ACCOUNTS} + 1));
      insert into transfer values ($n, randomblob(20000)); commit; select 'done';"
    sleep 0.02
  done | sqlite3 -bail -cmd 'pragma synchronous = full' m/db`;
const COMMITS = `for ((n = 1; ; n++)); do
    echo $n > m/repo/count; head -c 30000 /dev/urandom > m/repo/file$((n % 7)); ${GIT} add .; ${GIT} commit -qm $n
    if ((n % 6 == 0)); then ${GIT} repack -adq; fi
    echo done
  done`;

/** Starts a script, and notes when each of its commits returned. */
function startCommitting(box, script) {
  const child = box.start(['bash', '-ec', script]);
  const doneMs = [];
  child.stdout.on('data', () => {
    while (doneMs.length < child.output.split('done\n').length - 1) doneMs.push(performance.now());
  });
  return { doneMs, ended: child.ended };
}

/** Returns how many commits each program has, or the harm. */
function examine(box) {
  if (box.try('dcdfs mount -o nodiscreet v.img m').status !== 0) return { harm: 'the volume does not mount' };
  const query =
    'pragma integrity_check; select sum(balance), count(*) from account; select count(*), coalesce(max(id), 0) from transfer';
  const database = new RegExp(`^ok\n0\\|${ACCOUNTS}\n(\\d+)\\|\\1\n$`).exec(box.try(`sqlite3 m/db '${query}'`).stdout);
  if (!database) return { harm: 'the database is damaged' };
  const history = box.try(
    `${GIT} fsck --full --strict >&2; ${GIT} status -s >&2; ${GIT} show HEAD:count; ${GIT} rev-list --count HEAD`,
  );
  const [count, commits] = history.stdout.split('\n').map(Number);
  if (history.status !== 0 || commits !== count + 1) return { harm: `the repository is damaged: ${history.stderr}` };
  if (box.try('dcdfs unmount m; fsck.dcdfs -fn v.img').status !== 0) return { harm: 'fsck finds fault' };
  return { kept: [Number(database[1]), count] };
}

/** Returns the harm, if any, or else how many commits were kept and lost, and the age of the oldest lost one. */
export async function cutUnderPrograms(options, seed) {
  const random = new Random(seed);
  const box = new Sandbox().open();
  try {
    // The smaller log is reclaimed several times in a trial.
    box.sh(`mkdir m sim; mkfs.dcdfs --size 128M --log-size ${random.pick(['2M', '16M'])} --flush 1x2560K v.img`);
    box.sh(`dcdfs mount -o nodiscreet v.img m; ${setUp(random.pick(['delete', 'wal']))}; dcdfs unmount m`);
    const replacement = random.pick(REPLACEMENTS.filter((name) => name !== 'random'));
    box.sh(`dcdfs sim --lying --instant --replacement ${replacement} --seed ${seed} v.img sim`);
    box.sh(`dcdfs mount -o ${options},commit=${COMMIT_MS / 1000} sim/disk m`);

    const programs = [TRANSFERS, COMMITS].map((script) => startCommitting(box, script));
    const wanted = [20 + random.below(60), 2 + random.below(8)];
    await until(
      () => programs.every(({ doneMs }, index) => doneMs.length >= wanted[index]),
      'both have committed enough',
    );
    const cutMs = performance.now();
    await ask(findMount(box.path('sim')), 'cut');
    await box.killDaemon();
    await Promise.all(programs.map(({ ended }) => ended));
    box.sh('umount -l m || fusermount3 -uz m');
    await until(() => box.try('dcdfs unmount sim').status === 0, 'the drive is free');

    const { harm, kept } = examine(box);
    if (harm) return { harm };
    const lostMs = programs.flatMap(({ doneMs }, index) => doneMs.slice(kept[index]));
    return { kept: kept[0] + kept[1], lost: lostMs.length, oldestMs: cutMs - Math.min(cutMs, ...lostMs) };
  } finally {
    box.clear();
  }
}
