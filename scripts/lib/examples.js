const BLOCK = /^( *)```(ts|tsx|typescript)(?: .*)?\n([^]*?)^ *```/gm;
const FILE_NAME = /^\s*\/\/ ((?:[\w-]+\/)*[\w.-]+\.tsx?)\b/;

/**
 * The TypeScript blocks of a Markdown page. `line` is that of the opening fence, and `name` the file that the
 * block's first line names in a comment, if it does.
 */
export function examplesOf(markdown) {
  return [...markdown.matchAll(BLOCK)].map(({ 2: language, 3: code, index }) => ({
    code,
    line: markdown.slice(0, index).split('\n').length,
    name: FILE_NAME.exec(code)?.[1],
    extension: language === 'tsx' ? 'tsx' : 'ts',
  }));
}
