/** CommonJS, because the thread pool's size must be set before the module loader first uses the pool. */
export function launch(program: 'dcdfs' | 'mkfs' | 'fsck' | 'mount'): void {
  process.env.UV_THREADPOOL_SIZE ??= '24';
  void import('../main.js').then(({ main }) => main(program, process.argv.slice(2)));
}
