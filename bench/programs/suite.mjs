// This folder has the programs that suites start as processes of their own.
// Runs one suite, and sends its result to the parent: suite.mjs NAME OPTIONS-AS-JSON.
import { runSuite } from '../suites.mjs';

const [name, options] = process.argv.slice(2);

// The parent hangs up when it has the result, has lost patience, or has died.
process.on('disconnect', () => process.exit());
try {
  const result = await runSuite(name, JSON.parse(options));
  process.send(Array.isArray(result) ? { rows: result } : result);
} catch (error) {
  console.error(error);
  process.send({ problems: [`The suite failed: ${error.message}`] });
}
