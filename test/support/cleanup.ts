import { afterEach } from '@jest/globals';

const tasks: (() => unknown)[] = [];

/** Runs after the present test, the last one first. Not for `test.concurrent`, whose tests would share it. */
export function afterTest(task: () => unknown): void {
  tasks.push(task);
}

afterEach(async () => {
  const errors: unknown[] = [];
  for (const task of tasks.splice(0).reverse()) {
    try {
      await task();
    } catch (error) {
      errors.push(error);
    }
  }
  if (errors.length > 0) throw errors[0];
});
