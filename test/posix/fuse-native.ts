/** docs/limits.md gives the reasons. */
export const NOT_WITH_FUSE_NATIVE = [
  'takes names that are not UTF-8',
  'renames with the flags of renameat2',
  'shows no trace of an unlinked open file',
  'links a file made with O_TMPFILE',
  'checks permissions for several users, and in sticky folders',
  'clears setuid and setgid when a user writes, truncates or allocates',
  'keeps nanoseconds, and times before 1970 and after 2038',
  'refuses a buffer that is too small for an attribute, and hides trusted ones from users',
  'enforces and inherits POSIX ACLs',
  'allocates, punches and zeroes space',
  'finds data and holes, also before they are written back',
];
