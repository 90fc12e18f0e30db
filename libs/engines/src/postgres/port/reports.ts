// Keeps what a client has been told by ParameterStatus true, from one backend to the next.
import type { Backend } from './backend.js';
import { parameterStatus } from './messages.js';
import type { SessionState } from './state.js';
import type { MessageStream } from './stream.js';

export class Reports {
  /** A reset has given the session the backend's own `application_name`, which the client is not told. */
  nameWasReset = false;
  private readonly told = new Map<string, string>();

  constructor(
    private readonly applicationName: string,
    private readonly state: SessionState,
  ) {}

  /** Those of a login, with the parameters of the client's backend or else of one of its kind. */
  atLogin(parameters: ReadonlyMap<string, string>, isOwnBackend: boolean, readOnly: boolean): Buffer[] {
    const own = new Map(parameters);
    if (!isOwnBackend || !own.has('application_name')) own.set('application_name', this.applicationName);
    // A standby may have let it in while there was no primary, and drivers shun a server that says so.
    if (!readOnly && own.has('in_hot_standby')) own.set('in_hot_standby', 'off');
    return this.differences(own);
  }

  /** The messages for what the client has yet to be told. */
  differences(parameters: Iterable<[string, string]>): Buffer[] {
    const messages = [];
    for (const [name, value] of parameters) {
      if (this.told.get(name) === value) continue;
      this.told.set(name, value);
      messages.push(parameterStatus(name, value));
    }
    return messages;
  }

  /** Passes or drops the backend's current message, which is a report. `working` says that the client caused it. */
  relay(stream: MessageStream, backend: Backend, working: boolean): void {
    const [name = '', value = ''] = stream.body().split('\0');
    if (working) this.state.noteReport(name, this.told.get(name), value);
    if (name === 'application_name') {
      const { applicationName } = this;
      this.nameWasReset = value !== applicationName && value === backend.initialParameters.get(name);
      if (this.nameWasReset || value === applicationName) {
        for (const report of this.differences([[name, applicationName]])) stream.inject(report);
        return stream.drop();
      }
    }
    this.told.set(name, value);
    stream.pass();
  }
}
