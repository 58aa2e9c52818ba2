// Compiles each TypeScript block of README.md and docs/ against the built package. A block is a module of its own.
// One that begins with a comment such as `// app.module.ts` can be imported by the others on its page.
import { readFileSync, rmSync } from 'node:fs';
import { join, resolve } from 'node:path';
import ts from 'typescript';
import { build } from './lib/dist.js';
import { examplesOf } from './lib/examples.js';
import { fail, filesUnder, replaceFile, root } from './lib/project.js';

const { options } = ts.convertCompilerOptionsFromJson(
  {
    target: 'es2023',
    module: 'preserve',
    moduleDetection: 'force',
    jsx: 'react-jsx',
    types: ['node'],
    strict: true,
    isolatedModules: true,
    experimentalDecorators: true,
    emitDecoratorMetadata: true,
    skipLibCheck: true,
    noEmit: true,
  },
  root,
);

const host = ts.createCompilerHost(options);
const parse = host.getSourceFile.bind(host);
const parsed = new Map();
host.getSourceFile = (file, ...rest) => parsed.get(file) ?? parsed.set(file, parse(file, ...rest)).get(file);

// Inside the checkout, where the package's own name resolves.
const scratch = join(root, '.tmp', `examples-${process.pid}`);

/** Each page is a program of its own, so that one page's `declare module` does not reach another. */
function problemsOf(page, examples) {
  const lineOf = new Map();
  for (const { code, line, name, extension } of examples) {
    const wanted = name && join(scratch, page, name);
    const file = wanted && !lineOf.has(wanted) ? wanted : join(scratch, page, `line-${line}.${extension}`);
    replaceFile(file, code);
    lineOf.set(file, line);
  }
  return ts.getPreEmitDiagnostics(ts.createProgram([...lineOf.keys()], options, host)).map((problem) => {
    const fence = problem.file && lineOf.get(resolve(problem.file.fileName));
    const line = fence
      ? `:${fence + 1 + problem.file.getLineAndCharacterOfPosition(problem.start).line}`
      : '';
    return `${page}${line}: ${ts.flattenDiagnosticMessageText(problem.messageText, '\n')}`;
  });
}

await build();
const pages = ['README.md', ...filesUnder(join(root, 'docs')).map((file) => `docs/${file}`)]
  .filter((page) => page.endsWith('.md'))
  .map((page) => ({ page, examples: examplesOf(readFileSync(join(root, page), 'utf8')) }))
  .filter(({ examples }) => examples.length > 0);
const problems = pages.flatMap(({ page, examples }) => problemsOf(page, examples));
rmSync(scratch, { recursive: true, force: true });

if (pages.length === 0) fail('Found no TypeScript block in README.md or docs/.');
if (problems.length > 0) fail(problems.join('\n'));
console.log(`${pages.flatMap(({ examples }) => examples).length} examples on ${pages.length} pages compile.`);
