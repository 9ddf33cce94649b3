<!-- Either side of a call. It answers the other side, and acts on the cues that sip_phone.py sends. -->
<label id="acknowledge"/>
<send><![CDATA[
ACK [next_url] SIP/2.0
Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
[routes]
Max-Forwards: 70
From: <sip:[name]@example.org>;tag=[tag]
To: [$peer]
Call-ID: [call_id]
CSeq: [last_cseq_number] ACK
Content-Length: 0
]]></send>

<label id="established"/>
<recv request="CUE-OFFER" optional="true" next="offer"/>
<recv request="CUE-ASK" optional="true" next="ask"/>
<recv request="CUE-HANG-UP" optional="true" next="hang_up"/>
<recv request="INVITE" optional="true" next="invited">
  <action><ereg regexp="Subject: refuse" search_in="msg" assign_to="refuse"/></action>
</recv>
<recv request="BYE"/>
<send next="end"><![CDATA[
SIP/2.0 200 OK
[last_Via:]
[last_From:]
[last_To:]
[last_Call-ID:]
[last_CSeq:]
Content-Length: 0
]]></send>

<!-- A re-INVITE's Subject can have it refused. -->
<label id="invited"/>
<nop test="refuse" next="refuse"/>
<send><![CDATA[
SIP/2.0 200 OK
[last_Via:]
[last_From:]
[last_To:]
[last_Call-ID:]
[last_CSeq:]
Contact: <sip:[name]@[local_ip]:[local_port]>
[file name="headers"]Content-Length: [len]

[file name="body"]
]]></send>
<recv request="ACK" next="established"/>

<label id="refuse"/>
<nop><action><assign assign_to="refuse" value="0"/></action></nop>
<send><![CDATA[
SIP/2.0 488 Not Acceptable Here
[last_Via:]
[last_From:]
[last_To:]
[last_Call-ID:]
[last_CSeq:]
Content-Length: 0
]]></send>
<recv request="ACK" next="established"/>

<label id="offer"/>
<send retrans="500"><![CDATA[
INVITE [next_url] SIP/2.0
Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
[routes]
Max-Forwards: 70
From: <sip:[name]@example.org>;tag=[tag]
To: [$peer]
Call-ID: [call_id]
CSeq: [cseq] INVITE
Contact: <sip:[name]@[local_ip]:[local_port]>
[file name="headers"]Content-Length: [len]

[file name="body"]
]]></send>
<recv response="100" optional="true"/>
<recv response="200" optional="true" next="acknowledge"/>
<recv response="403" optional="true" next="refused"/>
<recv response="500" optional="true" next="refused"/>
<recv response="488"/>
<label id="refused"/>
<send next="established"><![CDATA[
ACK [next_url] SIP/2.0
[last_Via:]
[routes]
Max-Forwards: 70
From: <sip:[name]@example.org>;tag=[tag]
To: [$peer]
Call-ID: [call_id]
CSeq: [last_cseq_number] ACK
Content-Length: 0
]]></send>

<!-- A re-INVITE without a body: the offer comes in the 200 OK, and the answer goes in the ACK. -->
<label id="ask"/>
<send retrans="500"><![CDATA[
INVITE [next_url] SIP/2.0
Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
[routes]
Max-Forwards: 70
From: <sip:[name]@example.org>;tag=[tag]
To: [$peer]
Call-ID: [call_id]
CSeq: [cseq] INVITE
Contact: <sip:[name]@[local_ip]:[local_port]>
Content-Length: 0
]]></send>
<recv response="100" optional="true"/>
<recv response="200"/>
<send next="established"><![CDATA[
ACK [next_url] SIP/2.0
Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
[routes]
Max-Forwards: 70
From: <sip:[name]@example.org>;tag=[tag]
To: [$peer]
Call-ID: [call_id]
CSeq: [last_cseq_number] ACK
[file name="headers"]Content-Length: [len]

[file name="body"]
]]></send>

<label id="hang_up"/>
<send retrans="500"><![CDATA[
BYE [next_url] SIP/2.0
Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
[routes]
Max-Forwards: 70
From: <sip:[name]@example.org>;tag=[tag]
To: [$peer]
Call-ID: [call_id]
CSeq: [cseq] BYE
Content-Length: 0
]]></send>
<recv response="200"/>

<label id="end"/>
<nop/>
