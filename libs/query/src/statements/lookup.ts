// Finds the statement that a request gives or names, if its caller may run it.
import { isLong } from '#engines/sql/long-text.js';
import { isJsonArray } from '#engines/values/json.js';
import { invalidRequest, OutriggerError } from '#errors/errors.js';
import type { Steps } from '#memory/pace.js';
import type { Access } from '#topology/router.js';
import type { AdmittedCall } from '../admission/call.js';
import { mayNotWrite } from '../admission/caller.js';
import type { Datasource } from '../datasources/datasource.js';
import type { StatementRequest } from '../requests.js';
import { styleOf, Template, type ProfileStatement } from './template.js';

/** The profile statement that a request names, if it names one. */
export function profileOf(datasource: Datasource, request: StatementRequest): ProfileStatement | undefined {
  if (request.statement === undefined) return undefined;
  if (request.sql !== undefined) throw invalidRequest('Give sql or statement, not both.');
  const profile = datasource.profiles.get(request.statement);
  if (profile) return profile;
  throw new OutriggerError(
    'not_found',
    `No profile declares the statement ${JSON.stringify(request.statement)}.`,
  );
}

/**
 * The template of a request's statement. Every statement passes through here, so the caller's limits hold here.
 * Only a long text takes more than one step.
 */
export function* templateFor(
  call: AdmittedCall,
  request: StatementRequest,
  style = styleOf(request.params),
): Steps<Template> {
  const datasource = call.datasource;
  const profile = profileOf(datasource, request);
  if (!profile && request.sql === undefined) throw invalidRequest('The field sql is missing.');
  if (!profile) refuseIfProfileOnly(call);
  call.statementName = profile?.name;
  call.sql = profile?.sql ?? request.sql!;
  const template =
    profile?.template ??
    (isLong(call.sql)
      ? yield* Template.inSteps(call.sql, style, datasource.engine.dialect, mayHaveArrays(request, style))
      : datasource.templates.get(call.sql, style));
  if (call.readOnlyCaller && (template.writes || profile?.access === 'write')) throw mayNotWrite();
  return template;
}

/** Without `params`, a style comes from parameter sets. Many named ones take long to list. */
function mayHaveArrays({ params }: StatementRequest, style: Template['style']): boolean {
  return Array.isArray(params) ? params.some(isJsonArray) : style !== 'none';
}

export function refuseIfProfileOnly({ caller, datasource }: AdmittedCall): void {
  if (!caller.profileOnly && !datasource.settings.profileOnly) return;
  const who = caller.profileOnly ? 'This token' : `The datasource ${datasource.name}`;
  throw new OutriggerError('forbidden', `${who} is limited to profile statements.`);
}

/** A profile's `read` cannot be widened. Left to `auto`, a statement goes where its profile says. */
export function accessFor(request: { access?: Access }, profile: ProfileStatement | undefined): Access {
  if (!profile) return request.access ?? 'auto';
  return profile.access === 'read' || request.access === 'read' ? 'read' : 'write';
}
