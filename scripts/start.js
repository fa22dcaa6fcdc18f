// `npm start -- ARGUMENTS` is `mainz ARGUMENTS`, with `serve` as the command if they name none.
const first = process.argv[2];
if (first === undefined || (first.startsWith('-') && !['-h', '--help', '-V', '--version'].includes(first))) {
  process.argv.splice(2, 0, 'serve');
}
// npm moves to the package's root, but relative paths are meant from where the user stands.
if (process.env.INIT_CWD) process.chdir(process.env.INIT_CWD);
await import('../dist/cli/main.js');
