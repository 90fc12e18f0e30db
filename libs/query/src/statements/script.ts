import { countCharacters, offsetOf } from '#engines/sql/compile.js';
import type { Dialect } from '#engines/sql/dialect.js';
import { reading } from '#engines/sql/long-text.js';
import { ScriptError, splitInSteps, type ScriptStatement } from '#engines/sql/script.js';
import { invalidRequest, type OutriggerError } from '#errors/errors.js';
import type { Steps } from '#memory/pace.js';

/** The `script` of a batch: its statements, and where in it an error lies. */
export class Script {
  private constructor(
    private readonly text: string,
    readonly statements: ScriptStatement[],
  ) {}

  static *of(text: string, dialect: Dialect): Steps<Script> {
    try {
      const statements = yield* reading(text, splitInSteps(text, dialect));
      if (statements.length === 0) throw invalidRequest('The script holds no statement.');
      return new Script(text, statements);
    } catch (error) {
      if (error instanceof ScriptError) error.fields.line = lineAt(text, error.offset);
      throw error;
    }
  }

  /** Gives an error its line, and makes its position count in the script. */
  locate(error: OutriggerError): void {
    const { fields } = error;
    const statement = this.statements[fields.statementIndex ?? -1];
    if (!statement) return;
    const offset = statement.start + offsetOf(statement.sql, fields.position ?? 1);
    if (fields.position !== undefined)
      fields.position += countCharacters(this.text.slice(0, statement.start));
    fields.line = lineAt(this.text, offset);
  }
}

function lineAt(text: string, offset: number): number {
  return 1 + (text.slice(0, offset).match(/\r\n?|\n/g)?.length ?? 0);
}
