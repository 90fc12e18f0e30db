/** Ends a run with one plain line of counts, for tools that read logs. */
export default class CountReporter {
  onTestRunEnd(modules, unhandledErrors) {
    const states = modules.flatMap((module) =>
      [...module.children.allTests()].map((test) => test.result().state),
    );
    const count = (state) => states.filter((other) => other === state).length;
    // A file can fail with no test failing, as when its set-up does.
    const broken = modules.filter((module) => !module.ok() && module.children.allTests('failed').next().done);
    const failed = count('failed') + broken.length + unhandledErrors.length;
    console.log(`${count('passed')} passed, ${failed} failed, ${count('skipped')} skipped`);
  }
}
