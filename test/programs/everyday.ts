/** Real programs in a mount. The tests run these small, and `npm run programs` at full size. */
import { expect } from 'chai';
import { range } from '../../src/base/blocks.js';
import { NOBODY, PROJECT, until } from '../support/sandbox.js';

export const MODES = ['defaults', 'data=journal', 'discreet', 'discreet=strict,nodcd'];
const GIT = 'git -c user.name=t -c user.email=t@example.com -c safe.directory=*';

function makeRepository(box) {
  box.sh(
    `mkdir repo; cp -r ${PROJECT}{src,test} repo; cd repo; git init -q; set -f; ${GIT} add src; ${GIT} commit -qm one; ${GIT} add .; ${GIT} commit -qm two`,
  );
}

function expectKernelAgrees(box, script) {
  box.expectSound();
  box.sh(`mkdir -p k; mount -o loop,ro export.img k; ${script}; umount k`);
}

/** Copies in a tree, a large file and a repository, and runs postmark. Then it does part of that again, and is killed. */
export async function copyAndKill(box, options, { tree, fileMib, transactions, size }) {
  makeRepository(box);
  box.sh(`mkfs.dcdfs --size ${size} --flush 1x2560K v.img; head -c ${fileMib}M /dev/urandom > big`);
  box.mount('v.img', options);
  box.sh(
    `cp -a ${tree} m/tree; cp big m; git clone -q --no-hardlinks repo m/repo; cd m; printf 'set transactions ${transactions}\\nrun\\nquit\\n' | postmark`,
    { timeout: 600_000 },
  );
  box.sh('dcdfs unmount m');
  box.mount('v.img', options);
  const compare = (folder) => `diff -r --no-dereference ${tree} ${folder}/tree; cmp big ${folder}/big`;
  expect(box.sh(`(${compare('m')}; git -C m/repo fsck --no-progress) 2>&1; dcdfs unmount m`)).to.equal('');
  expectKernelAgrees(box, compare('k'));

  box.mount('v.img', options);
  const script = `cp -a ${tree} m/unsynced & cd ${tree}; find . -type f | while read -r f; do n=$((n+1)); dd if="$f" of=${box.path('m')}/s$n conv=fsync status=none && echo "s$n $f" || exit; done`;
  const writer = box.start(['bash', '-c', script], { stdio: ['ignore', 'pipe', 'ignore'] });
  await until(() => writer.output.split('\n').length > 25, 'some files are synced');
  await box.killDaemon();
  await writer.ended;
  box.sh('dcdfs unmount m');
  const synced = (folder) =>
    `while read -r copy f; do cmp "${tree}/$f" ${folder}/$copy; done <<'END'\n${writer.output}END\n${compare(folder)}`;
  expectKernelAgrees(box, synced('k'));
  box.mount('v.img', options);
  box.sh(`${synced('m')}; dcdfs unmount m`);
  box.expectSound();
}

/** Each runs in the mounted folder `m`. */
export const PROGRAMS = {
  'git clones, collects and checks out as an ordinary user': {
    needs: ['git', 'setpriv'],
    run(box) {
      makeRepository(box);
      box.sh(`mkdir m/home; chown -R ${NOBODY} m/home repo`);
      const script =
        'cd $HOME; git clone -q --no-hardlinks ../../repo r; cd r; git gc -q; git checkout -q HEAD~; git checkout -q -; git fsck --no-progress; git status --short';
      expect(
        box.sh(`HOME=$PWD/m/home setpriv --reuid ${NOBODY} --regid ${NOBODY} --clear-groups sh -ec '${script}' 2>&1`),
      ).to.equal('');
    },
  },
  'SQLite keeps two writers apart, in WAL and rollback modes': {
    needs: ['sqlite3'],
    run(box) {
      for (const mode of ['wal', 'delete']) {
        const inserts = range(150)
          .map(() => 'insert into t values (randomblob(3000));')
          .join('');
        box.sh(`sqlite3 m/${mode}.db 'pragma journal_mode=${mode}; create table t(v)'`);
        box.sh(`w() { echo '${inserts}' | sqlite3 -bail -cmd '.timeout 60000' m/${mode}.db; }; w & w; wait $!`);
        expect(box.sh(`sqlite3 m/${mode}.db 'pragma integrity_check; select count(*) from t'`)).to.equal('ok\n300');
      }
    },
  },
  'rsync -aHAX, cp -a and tar keep links, attributes, ACLs and holes': {
    needs: ['rsync', 'setfacl', 'setfattr'],
    run(box) {
      box.sh(
        `mkdir host; mount -t tmpfs none host; cp -a ${PROJECT}src host/from; cd host/from; ln index.ts hard; ln -s index.ts soft; mkfifo fifo`,
      );
      box.sh(
        'cd host/from; setfattr -n trusted.note -v hello index.ts; setfacl -m u:1001:r index.ts; setfacl -dm g:2000:rx base; chown 7:8 cli',
      );
      box.sh('cd host/from; truncate -s 5G sparse; echo middle | dd of=sparse seek=3M bs=1K conv=notrunc');
      box.sh(
        "cp -a host/from m/cp; tar -C m/cp --format=pax --xattrs --xattrs-include='*' --acls -cSf m/a.tar .; mkdir m/tar",
      );
      box.sh(
        "tar -C m/tar --xattrs --xattrs-include='*' --acls -xpf m/a.tar; rsync -aHAX --exclude sparse host/from/ m/rsync; dcdfs unmount m; dcdfs mount v.img m",
      );
      for (const copy of ['cp', 'tar', 'rsync'])
        expect(box.sh(`rsync -aHAXcni --exclude sparse host/from/ m/${copy}`), copy).to.equal('');
      for (const copy of ['cp', 'tar'])
        expect(
          box.sh(`stat -c '%s %b' m/${copy}/sparse; dd if=m/${copy}/sparse skip=3M bs=1K count=1 | head -1`),
        ).to.equal('5368709120 8\nmiddle');
    },
  },
  'fio verifies buffered, direct and mapped writes': {
    needs: ['fio'],
    run(box, isFull) {
      for (const engine of ['psync --bsrange=512-64k', 'psync --direct=1 --bs=8k', 'mmap --bs=4k']) {
        const job = `fio --name=j --directory=m --size=${isFull ? 128 : 6}M --numjobs=2 --rw=randwrite --verify=crc32c --ioengine=${engine}`;
        box.sh(`${job} --end_fsync=1; dcdfs unmount m; dcdfs mount v.img m; ${job} --verify_only; rm m/j.*`, {
          timeout: 600_000,
        });
      }
    },
  },
};
