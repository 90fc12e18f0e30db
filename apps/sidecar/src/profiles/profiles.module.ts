import { Module } from '@nestjs/common';
import { LiveProfiles } from './live-profiles.js';

@Module({ providers: [LiveProfiles] })
export class ProfilesModule {}
